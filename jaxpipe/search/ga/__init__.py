"""The genetic algorithm of Simpson, Dandy and Murphy (1994), and sweeps of its settings.

| File | Job |
|---|---|
| `run`, `sweep` | `ga` and `sweep`, with their results |
| `settings` | The paper's defaults, and the checks of a caller's own |
| `algorithm` | The paper's steps, in order. Start here. |
| `coding` | From binary strings to designs |
| `operators` | The penalty, fitness, selection, crossover and mutation |
| `archive` | The cheapest designs that a run has met |
| `kernel` | The loop over generations, on the device |
| `driver` | Sends batches of runs to the devices, and keeps their state on the host |
| `case_checks` | Under many load cases, finds those that the runs must solve |
| `saved` | The arrays that a checkpoint holds |
| `harvest` | Confirms the archives in float64 |
"""
