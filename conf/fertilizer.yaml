# Real results to a decision: how much fertilizer should Bermuda grass get?
# The 64 runs are those of Welch, Adams and Carmon (1963). See data/SOURCES.md.
design:
  factors:                    # in pounds an acre
    nitrogen: {min: 0, max: 400}
    phosphorus: {min: 0, max: 88}
    potassium: {min: 0, max: 168}
  model: quadratic(nitrogen, phosphorus, potassium)
  runs: 64
  fixed_runs: ../data/bermudagrass.csv      # the run sheet, filled in
  response: hay               # in tons an acre
