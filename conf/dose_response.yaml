# A dose-response study that proposes its next batch whenever new results are in.
schedule: {cron: "0 6 * * 1", timezone: Europe/Berlin}
design:
  factors:
    dose: {min: 0, max: 100, step: 1}
  mean: base + top * dose / (half + dose)
  parameters: {base: 0, top: 50, half: {min: 5, max: 60}}    # guesses, until results are in
  fixed_runs: ../data/doses.csv       # replace it with each filled-in run sheet
  response: effect
  goal: 40                            # find the dose whose effect is 40
  runs: 24
  batch: 8
