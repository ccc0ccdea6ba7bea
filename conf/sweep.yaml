# A sweep: compare designs of several sizes, to see what further runs gain.
sweep:
  design.runs: [6, 8, 10, 12]
design:
  factors:
    x: {min: -1, max: 1, levels: 5}
    y: {min: -1, max: 1, levels: 5}
  model: x * y + I(x**2) + I(y**2)
  runs: 6                     # replaced by each value above
  criterion: I
