// Asks the server for the run's state, and draws it. Names only ever become text nodes.
"use strict";

const COLOURS = ["#1f66b3", "#e08a1e", "#2a9273", "#b8509a", "#56b4e9", "#6a54b8", "#8c6d31", "#5d6878"];
const ENDINGS = {
  waiting: "Waiting for a run",
  complete: "The run has ended",
  interrupted: "The run has ended: it was stopped",
  failed: "The run has ended in an error",
  lost: "The connection to the run is lost",
};
const TONES = { "ON AIR": "on", unknown: "doubt", muted: "" };
const POLL_MS = 500, PATIENCE_MS = 4000;
const CELL = 4; // the side of one user's constellation

const colour = (index) => COLOURS[index % COLOURS.length];
const number = (value, digits) => (value == null ? "–" : Number(value.toFixed(digits)).toFixed(digits).replace("-", "−"));
const find = (selector) => document.querySelector(selector);
const textSize = () => `${0.8 * parseFloat(getComputedStyle(document.documentElement).fontSize)}px`;

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function dot(index) {
  return element("i", { className: "dot", style: `background: ${colour(index)}` });
}

function figure(place, options) {
  const plot = Bokeh.Plotting.figure({
    sizing_mode: "stretch_both", tools: [], toolbar_location: null, outline_line_color: null, ...options,
  });
  const resize = () => {
    for (const axis of [...plot.xaxes, ...plot.yaxes]) {
      axis.setv({ major_label_text_font_size: textSize(), axis_label_text_font_size: textSize() });
    }
  };
  for (const axis of [...plot.xaxes, ...plot.yaxes]) {
    axis.setv({ axis_label_text_font_style: "normal", minor_tick_line_color: null, axis_line_color: "#9aa5b4" });
  }
  resize();
  addEventListener("resize", resize);
  Bokeh.Plotting.show(plot, place);
  return plot;
}

function source(...columns) {
  return new Bokeh.ColumnDataSource({ data: Object.fromEntries(columns.map((name) => [name, []])) });
}

function curves(plot, width) {
  const data = source("xs", "ys", "colour");
  plot.multi_line({ field: "xs" }, { field: "ys" }, { source: data, line_color: { field: "colour" }, line_width: width });
  return (x, rows) => {
    data.data = { xs: rows.map(() => x), ys: rows, colour: rows.map((_, index) => colour(index)) };
  };
}

class Direction {
  constructor(way) {
    this.way = way;
    this.root = find("#direction").content.firstElementChild.cloneNode(true);
    this.root.id = way;
    find("main").append(this.root);
    this.part(".title").textContent = way[0].toUpperCase() + way.slice(1);

    this.range = new Bokeh.Range1d({ start: -1, end: 1 });
    const sinr = figure(this.part(".sinr"), {
      y_range: this.range, x_axis_label: "Seconds before the latest round", y_axis_label: "SINR − target (dB)",
    });
    sinr.x_range.range_padding = 0.02;
    sinr.add_layout(new Bokeh.BoxAnnotation({ bottom: -0.5, top: 0.5, fill_color: "#2a9273", fill_alpha: 0.1, line_alpha: 0 }));
    sinr.add_layout(new Bokeh.Span({ location: 0, dimension: "width", line_color: "#1c2430" }));
    this.drawSinr = curves(sinr, 2);
    this.marks = source("x", "y", "colour", "marker");
    sinr.scatter({ field: "x" }, { field: "y" }, { source: this.marks, size: 7, color: { field: "colour" }, marker: { field: "marker" } });

    const cells = figure(this.part(".cells"), { x_axis_type: null, y_axis_type: null, match_aspect: true });
    this.frames = source("x", "y");
    this.cells = source("x", "y", "colour");
    cells.rect({ field: "x" }, { field: "y" }, CELL * 0.96, CELL * 0.96, { source: this.frames, fill_color: null, line_color: "#e2e6ec" });
    cells.scatter({ field: "x" }, { field: "y" }, { source: this.cells, marker: "square", size: 2.5, fill_color: { field: "colour" }, fill_alpha: 0.7, line_color: null });

    const spectra = figure(this.part(".spectra"), { x_axis_label: "From the LO (MHz)", y_axis_label: "dBFS" });
    spectra.x_range.range_padding = 0;
    spectra.yaxes[0].ticker.desired_num_ticks = 3;
    this.drawSpectra = curves(spectra, 1.3);
  }

  part(selector) {
    return this.root.querySelector(selector);
  }

  show({ last, history, signals }) {
    this.showUsers(last);
    this.showHistory(history);
    if (signals) {
      this.showCells(last[this.way].users, signals[this.way].constellations);
      const heard = Object.entries(signals[this.way].spectra_dbfs);
      this.drawSpectra(signals.spectrum_hz.map((hz) => hz / 1e6), heard.map(([, dbfs]) => dbfs));
      this.part(".receivers").replaceChildren(
        "Spectra at", ...heard.map(([name], index) => element("span", {}, dot(index), name)),
      );
    }
  }

  showUsers(last) {
    const { users, total_power_dbm, excluded_share } = last[this.way];
    const bursts = excluded_share ? `bursts cover ${number(100 * excluded_share, 1)} %` : "no bursts";
    this.part(".summary").textContent = `round ${last.round} · ${number(total_power_dbm, 1)} dBm in all · ${bursts}`;
    this.part(".users").replaceChildren(...users.map((user, index) => element(
      "span", { className: user.met === false ? "missed" : "", title: user.cause ?? "" },
      dot(index), user.name, element("b", {}, number(user.measured_db, 1)),
      element("small", {}, `of ${number(user.target_db, 1)} dB`),
    )));
  }

  showHistory(history) {
    const latest = history.at(-1), x = history.map((point) => point.time_s - latest.time_s);
    const rows = latest[this.way].map((_, user) => history.map((point) => point[this.way][user] ?? NaN));
    const reach = 1.1 * rows.flat().reduce((most, db) => Math.max(most, Math.abs(db) || 0), 1);
    this.range.setv({ start: -reach, end: reach });
    this.drawSinr(x, rows);
    // A dot for each user's latest round, and a cross at the foot for each that measured nothing.
    const marks = rows.flatMap((row, user) => row.flatMap((db, at) => {
      if (Number.isNaN(db)) return [[x[at], -0.95 * reach, colour(user), "x"]];
      return at === row.length - 1 ? [[x[at], db, colour(user), "circle"]] : [];
    }));
    const column = (index) => marks.map((mark) => mark[index]);
    this.marks.data = { x: column(0), y: column(1), colour: column(2), marker: column(3) };
  }

  showCells(users, constellations) {
    const drawn = users.filter((user) => Object.hasOwn(constellations, user.name));
    this.part(".cells").hidden = !(this.part(".no-cells").hidden = drawn.length > 0);
    const x = drawn.map((_, index) => CELL * (index % 4)), y = drawn.map((_, index) => -CELL * (index >> 2));
    const cells = { x: [], y: [], colour: [] };
    const inFrame = (value) => Math.max(-0.48 * CELL, Math.min(0.48 * CELL, value));
    drawn.forEach((user, index) => {
      const [real, imaginary] = constellations[user.name];
      cells.x.push(...real.map((value) => x[index] + inFrame(value)));
      cells.y.push(...imaginary.map((value) => y[index] + inFrame(value)));
      cells.colour.push(...real.map(() => colour(index)));
    });
    this.frames.data = { x, y };
    this.cells.data = cells;
  }
}

function showNodes(nodes, airs) {
  find("#nodes").replaceChildren(...nodes.flatMap((node, index) => {
    const text = airs[index], tone = TONES[text];
    const level = node.level_dbfs.length ? Math.max(...node.level_dbfs) : null;
    const meter = element("meter", { min: -60, max: 0, high: -12, optimum: -30, value: level ?? -60 });
    const clips = node.clipped ? element("span", { className: "mark on" }, "CLIPPED") : "";
    const row = (...cells) => element("tr", {}, ...cells);
    const cell = (...children) => element("td", {}, ...children);
    return [
      row(element("th", { title: node.name }, node.name), cell(element("span", { className: `mark ${tone}` }, text)), cell(meter), cell(number(level, 0))),
      row(element("td", { colSpan: 4 }, element("small", {}, `${node.board} · ${node.clips ? `captures clipped: ${node.clips} ` : "no clipping"}`), clips)),
    ];
  }));
}

function showChannel(signals) {
  const rows = Object.entries(signals.uplink.gain_db);
  const strongest = Math.max(...rows.flatMap(([, gains]) => gains.filter((db) => db !== null)));
  const cell = (db) => {
    const shade = db === null ? 0 : Math.max(1 - (strongest - db) / 30, 0.05);
    return element("td", { style: `background: rgba(86, 180, 233, ${shade})` }, number(db, 1));
  };
  find("#channel").replaceChildren(
    element("tr", {}, ...["", ...signals.stations].map((name) => element("th", {}, name))),
    ...rows.map(([user, gains]) => element("tr", {}, element("th", {}, user), ...gains.map(cell))),
  );
}

// Only a page that still hears from its server knows what the radios are doing.
function airOf(node, connected) {
  if (!connected || !["muted", "transmitting"].includes(node.state)) return "unknown";
  return node.on_air || node.state === "transmitting" ? "ON AIR" : "muted";
}

function showStatus(state, connected) {
  const airs = state.nodes.map((node) => airOf(node, connected));
  const sending = airs.filter((air) => air === "ON AIR").length;
  const [air, tone] = sending ? [`${sending} ON AIR`, "on"] : airs.includes("unknown") ? ["Radios: unknown", "doubt"] : ["All muted", ""];
  let text = ENDINGS[state.status] ?? (state.quiet_s ? `Nothing heard for ${number(state.quiet_s, 0)} s` : state.phase || "Starting");
  let notice = state.notice;
  if (!connected) {
    const ended = ["complete", "interrupted", "failed"].includes(state.status);
    const muted = ended && state.nodes.every((node) => node.state === "muted");
    text = ended ? text : "The connection is lost";
    notice = `${muted ? "The radios were muted when this run ended. " : ""}This page is no longer connected, `
      + "so it cannot tell what the radios are doing now, or whether another run has started.";
  }
  Object.assign(find("#air"), { textContent: state.nodes.length ? air : "", className: `mark ${tone}` });
  find("#status").textContent = text;
  find("#bench").textContent = state.bench || "comp-testbed";
  find("#kind").textContent = state.radios && (state.radios === "hardware" ? "real radios" : `${state.radios} radios`);
  Object.assign(find("#fault"), { textContent: state.fault, hidden: !state.fault });
  Object.assign(find("#notice"), { textContent: notice, hidden: !notice });
  document.body.classList.toggle("over", !connected || state.quiet_s > 0 || !["running", "waiting"].includes(state.status));
  showNodes(state.nodes, airs);
}

async function follow() {
  Bokeh.set_log_level("error"); // it warns of every plot that is still empty
  const directions = ["uplink", "downlink"].map((way) => new Direction(way));
  let state = { status: "waiting", nodes: [], fault: "", notice: "", radios: "", edition: "" };
  for (;;) {
    const run = state.run;
    let connected = true;
    try {
      const reply = await fetch(`state?edition=${state.edition}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
      state = await reply.json();
    } catch {
      connected = false;
    }
    if (run && state.run && state.run !== run) return location.reload(); // nothing of the last run stays
    showStatus(state, connected);
    if (connected && state.last) {
      for (const direction of directions) direction.show(state);
      if (state.signals) showChannel(state.signals);
    }
    await new Promise((done) => setTimeout(done, POLL_MS));
  }
}

follow();
