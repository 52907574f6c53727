"""Complete enumeration, which proves the cheapest designs.

| File | Job |
|---|---|
| `run` | `enumerate` and its result |
| `space` | All the designs, as a few tables sorted by cost |
| `cursor` | Lists them in batches, in bands of rising cost |
| `kernel` | Decodes and screens a batch, on the device |
| `shortlist` | The cheapest feasible designs so far, confirmed in float64 |
| `driver` | Sends the batches to the devices, and saves and restores the search |
| `duration` | Estimates how long the search will take |
"""
