"""The options of every command that connects to an MQTT broker."""

import hashlib
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

from streamkoop.adapters.cli.options.common import option_group
from streamkoop.adapters.mqtt.broker import PASSWORD_VARIABLE, VERSIONS, Access

BrokerUrl: TypeAlias = Annotated[
    str, typer.Argument(metavar="URL", help="The broker: mqtt://HOST[:PORT], mqtts, ws or wss.")
]
Filters: TypeAlias = Annotated[
    list[str] | None, typer.Option(metavar="FILTER", help="Topics with readings. Repeatable.")
]
ClientId: TypeAlias = Annotated[
    str | None,
    typer.Option(metavar="ID", help="Names the session. Default: made from the options."),
]
CleanSession: TypeAlias = Annotated[
    bool, typer.Option("--clean-session", help="Have the broker keep nothing while away.")
]
RequestRebirth: TypeAlias = Annotated[
    bool,
    typer.Option(
        "--request-rebirth", help="Ask a Sparkplug node for a birth when one may have been missed."
    ),
]


def default_client_id(*identity: object) -> str:
    """23 letters and digits, which is what every broker must accept."""
    return "streamkoop" + hashlib.sha256(ascii(identity).encode()).hexdigest()[:13]


def _file(help: str) -> Any:
    return typer.Option(metavar="FILE", help=help)


def _access(
    username: Annotated[
        str | None, typer.Option(metavar="NAME", help="The user to log in to the broker as.")
    ] = None,
    password_file: Annotated[
        Path | None, _file(f"Holds the password. Default: ${PASSWORD_VARIABLE}.")
    ] = None,
    ca_file: Annotated[
        Path | None, _file("Certificates to trust, as PEM. Default: the system's.")
    ] = None,
    cert_file: Annotated[Path | None, _file("The client's certificate, as PEM.")] = None,
    key_file: Annotated[Path | None, _file("Its key, unless that is in the same file.")] = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Do not check the broker's certificate.")
    ] = False,
    mqtt_version: Annotated[
        str, typer.Option(metavar="|".join(VERSIONS), help="The protocol's version.")
    ] = VERSIONS[0],
) -> Access:
    return Access(
        username=username,
        password_file=password_file,
        ca_file=ca_file,
        cert_file=cert_file,
        key_file=key_file,
        insecure=insecure,
        version=mqtt_version,
    )


with_broker_options = option_group("access", _access)
