"""Prints sysName through pysnmp 4 or 7. Each argument is a user named AUTH-PRIVACY, perhaps with -blumenthal after it."""

import asyncio
import importlib.util  # pysnmp 4 uses it without importing it.
import sys
from typing import Any

from pysnmp.entity import config

AGENT: tuple[str, int] = ("127.0.0.1", 1161)
SYS_NAME: str = "1.3.6.1.2.1.1.5.0"
# By their OIDs, which both versions take. The plain AES names are pysnmp's default, Reeder's.
PROTOCOLS: dict[str, tuple[int, ...]] = {
    "sha1": (1, 3, 6, 1, 6, 3, 10, 1, 1, 3),
    "sha224": (1, 3, 6, 1, 6, 3, 10, 1, 1, 4),
    "aes192": (1, 3, 6, 1, 4, 1, 9, 12, 6, 1, 101),
    "aes256": (1, 3, 6, 1, 4, 1, 9, 12, 6, 1, 102),
    "aes192-blumenthal": (1, 3, 6, 1, 4, 1, 9, 12, 6, 1, 1),
    "aes256-blumenthal": (1, 3, 6, 1, 4, 1, 9, 12, 6, 1, 2),
}


def arguments(api: Any, user: str, target: Any) -> list[Any]:
    auth, privacy = user.split("-", 1)
    name = "-".join(user.split("-")[:2])
    credentials = api.UsmUserData(name, "auth-password", "priv-password", PROTOCOLS[auth], PROTOCOLS[privacy])
    return [api.SnmpEngine(), credentials, target, api.ContextData(), api.ObjectType(api.ObjectIdentity(SYS_NAME))]


async def get_by_version_7(user: str) -> Any:
    from pysnmp.hlapi.v3arch import asyncio as api

    return await api.get_cmd(*arguments(api, user, await api.UdpTransportTarget.create(AGENT)))


def get_by_version_4(user: str) -> Any:
    from pysnmp import hlapi as api

    return next(api.getCmd(*arguments(api, user, api.UdpTransportTarget(AGENT))))


for asked in sys.argv[1:]:
    fault, _, _, bindings = asyncio.run(get_by_version_7(asked)) if hasattr(config, "add_v3_user") else get_by_version_4(asked)
    print(fault or bindings[0][1])
