"""`streamkoop compile`."""

import logging
from typing import Annotated

import typer

logger = logging.getLogger(__name__)


def compile_kernels(
    method: Annotated[
        list[str] | None,
        typer.Option(metavar="fused|paper", help="Only this method. Default: both."),
    ] = None,
) -> None:
    """Compile the estimator now, for an image or a service that must start at once."""
    from streamkoop.adapters.live.warm_up import warm_up
    from streamkoop.settings import METHODS

    for name in method or METHODS:
        warm_up({"method": name}, live=True)
        logger.info("the method %s is ready", name)
