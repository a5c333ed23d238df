"""`Estimates` as a pandas frame."""

from typing import TYPE_CHECKING, Any

from streamkoop.errors import InputError, needs_extra

if TYPE_CHECKING:
    import pandas as pd

    from streamkoop.records import Estimates

FIELDS = (
    *("values", "sd", "quality", "surprise"),
    *("forecast", "forecast_sd", "contributions", "anomaly"),
)


def to_frame(estimates: "Estimates", field: str, dates: bool | None) -> "pd.DataFrame":
    try:
        import pandas as pd
    except ImportError:
        raise needs_extra("to_frame", "pandas") from None

    if field not in FIELDS:
        raise InputError(f"field must be one of {', '.join(FIELDS)}, not {field!r}")
    if (table := getattr(estimates, field)) is None:
        remedy = "; give the estimator a horizon" if field.startswith("forecast") else ""
        raise InputError(f"these estimates have no {field}{remedy}")
    index: pd.Index[Any] = pd.Index(estimates.times)
    if estimates._epoch if dates is None else dates:
        zone = estimates._epoch.tzinfo if estimates._epoch else None
        index = pd.to_datetime(estimates.times_ns, unit="ns", utc=True).tz_convert(zone)
    columns = ["anomaly"] if field == "anomaly" else list(estimates.sensors)
    return pd.DataFrame(table, index=index.rename("time"), columns=columns, copy=True)
