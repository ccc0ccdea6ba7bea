"""A spec's schedule as Prefect takes it, checked by the code that Prefect's scheduler runs."""

from datetime import timedelta

from prefect.client.schemas.schedules import CronSchedule, IntervalSchedule
from prefect.server.schemas import schedules as scheduler
from prefect.utilities.asyncutils import run_coro_as_sync

from optrial.errors import InputError
from optrial.study.spec import Schedule


def prefect_schedule(schedule: Schedule) -> CronSchedule | IntervalSchedule | None:
    """Convert a spec's schedule to Prefect's, or return None if only a change starts a run.

    Raises:
        InputError: Naming the key, if Prefect rejects the schedule or would never start a run.
    """
    _require_known_zone(schedule.timezone)
    if schedule.cron is not None:
        _require_next_date(schedule.cron, schedule.timezone)
        return CronSchedule(cron=schedule.cron, timezone=schedule.timezone)
    if schedule.interval is None or schedule.on_change:
        return None
    interval = timedelta(seconds=schedule.interval)
    return IntervalSchedule(interval=interval, timezone=schedule.timezone)


def _require_known_zone(name: str) -> None:
    """Python also opens zones such as posix/Europe/Berlin, which are not on Prefect's list."""
    try:
        IntervalSchedule(interval=timedelta(days=1), timezone=name)
    except ValueError:
        raise InputError(
            f"`schedule.timezone`: Prefect does not accept the time zone {name!r}. Use a name like"
            " Europe/Berlin."
        ) from None


def _require_next_date(cron: str, zone: str) -> None:
    """Prefect accepts any well-formed expression, even one for the 31st of April."""
    try:
        parsed = scheduler.CronSchedule(cron=cron, timezone=zone)
    except ValueError:
        raise InputError(
            f"`schedule.cron`: {cron!r} is not a cron expression like '0 6 * * 1'."
        ) from None
    try:
        run_coro_as_sync(parsed.get_dates(n=1))
    except ValueError:
        raise InputError(
            f"`schedule.cron`: {cron!r} would never fire, since Prefect finds no future date for"
            " it. Check its day of the month against its months."
        ) from None
