"""The account that runs the embedded server for root, since PostgreSQL refuses to run as root."""

import fcntl
import os
import pwd
import shutil
import struct
import subprocess
from contextlib import suppress
from pathlib import Path

from slosh_db.errors import ServerError

NAME = "slosh-db"

# Linux keeps a POSIX ACL in this attribute: a version, then (tag, permissions, id) entries.
_ACL = "system.posix_acl_access"
_OWNER, _USER, _GROUP, _NAMED_GROUP, _MASK, _OTHER = 1, 2, 4, 8, 16, 32
_NO_ID = 2**32 - 1
_READ, _ENTER = 4, 1


def server_account(data: Path) -> pwd.struct_passwd | None:
    """None means the current user. For root it is the data's owner, or a system account."""
    if os.geteuid() != 0:
        return None
    try:
        if data.exists() and data.stat().st_uid != 0:
            return pwd.getpwuid(data.stat().st_uid)
    except KeyError:
        pass  # the folder comes from another machine
    try:
        return pwd.getpwnam(NAME)
    except KeyError:
        return _create()


def hand_over(folder: Path, account: pwd.struct_passwd | None) -> None:
    if account is not None and folder.stat().st_uid != account.pw_uid:
        for path in [*folder.rglob("*"), folder]:
            os.chown(path, account.pw_uid, account.pw_gid, follow_symlinks=False)
    folder.chmod(0o700)


def let_reach(path: Path, account: pwd.struct_passwd | None) -> None:
    """Let the account, and nobody else, pass through the folders above `path`, unable to list."""
    if account is not None:
        for parent in path.parents:
            _allow(parent, account, _ENTER)


def let_run(folder: Path, account: pwd.struct_passwd | None) -> None:
    """Let the account read and run the server's programs, which a strict umask keeps from it."""
    let_reach(folder, account)
    if account is not None and not folder.stat().st_mode & _READ:
        for path in [folder, *folder.rglob("*")]:
            _allow(path, account, _READ | _ENTER)


def _create() -> pwd.struct_passwd:
    useradd = shutil.which("useradd") or "/usr/sbin/useradd"
    options = ["--system", "--no-create-home", "--shell", "/bin/false"]
    try:
        # Two runs at once both succeed, and the second gives the account another uid.
        with Path(useradd).open("rb") as turn:
            fcntl.flock(turn, fcntl.LOCK_EX)
            with suppress(KeyError):
                return pwd.getpwnam(NAME)
            subprocess.run([useradd, *options, NAME], capture_output=True, check=False)
        return pwd.getpwnam(NAME)
    except (OSError, KeyError):
        raise ServerError(
            f"PostgreSQL cannot run as root, and the account {NAME} could not be created. "
            "Create it, or run as another user"
        ) from None


def _allow(path: Path, account: pwd.struct_passwd, wanted: int) -> None:
    status = path.stat()
    if status.st_uid == account.pw_uid or status.st_mode & wanted == wanted:
        return
    try:
        entries = _entries(path, status.st_mode)
        mask = entries.get((_MASK, _NO_ID), 7)
        if entries.get((_USER, account.pw_uid), 0) & mask & wanted == wanted:
            return
        # The mask is about to widen, and nobody else may gain by it.
        masked = [entry for entry in entries if entry[0] in (_USER, _GROUP, _NAMED_GROUP)]
        mask &= status.st_mode >> 3
        entries |= {entry: entries[entry] & mask for entry in masked}
        entries[_USER, account.pw_uid] = entries.get((_USER, account.pw_uid), 0) | wanted
        entries[_MASK, _NO_ID] = mask | wanted
        packed = (struct.pack("<HHI", tag, entries[tag, id], id) for tag, id in sorted(entries))
        os.setxattr(path, _ACL, struct.pack("<I", 2) + b"".join(packed))
    except (OSError, AttributeError) as error:
        raise ServerError(
            f"the server's account {account.pw_name} cannot enter {path}, and an ACL for it "
            f"could not be set ({error}). Use a place that it can reach, or another user than root"
        ) from error


def _entries(path: Path, mode: int) -> dict[tuple[int, int], int]:
    if _ACL in os.listxattr(path):
        stored = struct.iter_unpack("<HHI", os.getxattr(path, _ACL)[4:])
        return {(tag, id): permissions for tag, permissions, id in stored}
    shifts = {_OWNER: 6, _GROUP: 3, _OTHER: 0}
    return {(tag, _NO_ID): mode >> shift & 7 for tag, shift in shifts.items()}
