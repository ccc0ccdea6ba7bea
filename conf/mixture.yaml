# A bounded mixture: 12 blends of three ingredients, anywhere within their limits.
design:
  factors:
    resin: {min: 0.4, max: 0.75}
    filler: {min: 0.1, max: 0.45}
    solvent: {min: 0.05, max: 0.3}
  where: resin + filler + solvent == 1 and filler <= 3 * solvent
  model: 0 + (resin + filler + solvent)**2  # the shares sum to 1, so there is no intercept
  runs: 12
