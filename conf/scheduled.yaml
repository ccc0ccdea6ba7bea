# A scheduled study: `optrial serve` assigns the week's new arrivals every Monday.
schedule: {cron: "0 6 * * 1", timezone: Europe/Berlin}
assign:
  units: ../data/households.csv                   # append new households to this file
  id: household
  model: age + income + married + has_ira
  keep_earlier: true          # a household that has an arm never moves
  time_limit: 20
