from testbed.sim.iiod.phy import Phy
from testbed.sim.transceiver import Transceiver


def record_emissions(monkeypatch):
    """A list that gains each calibration burst, waveform and opened attenuator from now on."""
    emitted, update, calibrate = [], Transceiver._update, Phy._calibrate

    def updating(self, **changes):
        before = self.state
        update(self, **changes)
        if self.state.spectrum is not None or (self.state.tx_gain_db > before.tx_gain_db).any():
            emitted.append(self.name)

    def calibrating(self):
        emitted.append("calibration")
        calibrate(self)

    monkeypatch.setattr(Transceiver, "_update", updating)
    monkeypatch.setattr(Phy, "_calibrate", calibrating)
    return emitted
