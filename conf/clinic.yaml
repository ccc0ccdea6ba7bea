# Enrolment from a database: each week's arrivals get an arm, which is written back.
# `optrial init clinic` makes clinic.sqlite, in which 100 households enrol today and 25 a week after.
# For your own database, put its URL in the environment variable OPTRIAL_CONNECTION_CLINIC.
schedule: {cron: "0 6 * * 1", timezone: Europe/Berlin}
assign:
  units:
    connection: clinic
    query: select household, age, income, married from households where enrolled_on <= current_date
  id: household
  model: age + income + married
  draws: 1000
  keep_earlier: true          # a household that has an arm never moves
publish:
  connection: clinic
  tables: {assignment: allocation}
