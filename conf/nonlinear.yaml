# A nonlinear dose-response design under a budget, where higher doses cost more.
design:
  factors:
    dose: {min: 0, max: 100, levels: 21}
  mean: base + top * dose / (half + dose)
  parameters: {base: 0, top: 1, half: 15}         # guesses; the design is optimal near them
  runs: 12
  criterion: D
  constraints:
    - {sum: 10 + 0.5 * dose, max: 280}            # the cost of all runs
    - {where: dose == 0, min: 2}                  # at least two controls
