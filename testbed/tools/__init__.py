"""Looking after a bench: `testbed doctor` and firmware provisioning."""
