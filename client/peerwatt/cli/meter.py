"""`peerwatt meter`: the meter role of a live market."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from peerwatt.cli.commands import argument, option
from peerwatt.cli.live_options import ProcessFlags, Replay, parse_replay
from peerwatt.cli.meter_options import MeterFlags
from peerwatt.cli.options import parse_slot, parse_zone
from peerwatt.cli.output import say
from peerwatt.community.folder import CommunityFolder, find_folder
from peerwatt.errors import InputError

if TYPE_CHECKING:
    from peerwatt.services.meter.members import RegisterSource
    from peerwatt.services.runtime import Process

_REVISIONS = "revisions.csv"


def meter(
    flags: ProcessFlags,
    reader: MeterFlags,
    files: Annotated[
        list[Path] | None,
        argument(
            "[METERS]...",
            "Folders of downloads, or meter files that grow. [default: the community's readings]",
        ),
    ] = None,
    addresses: Annotated[
        Path | None,
        option("FILE", "A table with the columns member, address. [default: the community's register]"),
    ] = None,
    wait: Annotated[
        str, option("LENGTH", "How long a file in a folder must stay the same to be read.")
    ] = "2s",
    page_size: Annotated[
        int | None,
        option("N", "The most members in one transaction of a pool. [default: all that fit]", min=1),
    ] = None,
    release: Annotated[
        list[str] | None,
        option(
            "NAME",
            "Have the meter post this member's readings that `status` shows as held, and end. "
            "Repeat it, or give `all`.",
        ),
    ] = None,
    accept: Annotated[
        list[str] | None,
        option(
            "KIND",
            "Never hold back readings of this kind: implausible, early, conflict, zeros or provisional.",
        ),
    ] = None,
    replay: Replay = None,
) -> None:
    """Sign and post members' readings, from the utility's downloads or growing files, until stopped."""
    from peerwatt.services.heartbeat import beating
    from peerwatt.services.meter.downloads import Downloads
    from peerwatt.services.meter.holds import HELD
    from peerwatt.services.meter.poster import Meter
    from peerwatt.services.meter.revisions import Revisions
    from peerwatt.services.meter.store import open_meter_store
    from peerwatt.services.runtime import log, logging_to_stderr, run, state_path

    hints = reader.hints()
    community = find_folder()
    if release:
        _release(release, addresses, community, flags.process())
        return
    if unknown := [kind for kind in accept or () if kind not in HELD]:
        raise InputError(f"--accept is one of {', '.join(HELD)}, not {unknown[0]!r}")
    paths, register = _sources(files, addresses, community)
    clock, wait_seconds = parse_replay(replay), parse_slot(wait)
    _, market, sender, watch, state = flags.process()
    # With files alone there is little to keep, so the meter can run where it may not write.
    folder = state if flags.state or any(path.is_dir() for path in paths) else None
    store_path = folder and state_path(folder, "meter", market.domain, sender.address, ".sqlite")
    table = community.path / _REVISIONS if community else folder and folder / _REVISIONS
    zone = community.zone if community else parse_zone(hints.timezone)
    with (
        logging_to_stderr(),
        open_meter_store(store_path) as store,
        beating(folder, market.domain, sender.address) as heartbeat,
    ):
        poster = Meter(
            *(market, sender, watch, Downloads(paths, hints, store, wait_seconds), register),
            replay=clock,
            revisions=Revisions(store, market.timing.slot_seconds, table, zone),
            heartbeat=heartbeat,
            page_size=page_size,
            zone=zone,
            accepted=accept or (),
        )
        poster.check()
        members = {row.name for row in register.current().rows}
        log.info("posting the readings of %d members as %s", len(members), sender.address)
        run(poster.step, watch.pace.poll_seconds)


def _release(
    whose: list[str], addresses: Path | None, community: CommunityFolder | None, process: "Process"
) -> None:
    from peerwatt.community.register import MemberRegister, name_key
    from peerwatt.services.heartbeat import hear_meter, release
    from peerwatt.services.meter.members import AddressFile
    from peerwatt.services.troubles import Troubles

    market, register = process.market, MemberRegister(())
    if addresses:
        register = AddressFile(addresses).current()
    elif community:
        register = community.read_register()
    if (heard := hear_meter(process.state, market.domain)) is None:
        raise InputError(
            "has no report of a meter: give --state the folder that the meter uses", process.state
        )
    holds = []
    for name in whose:
        keys = {name.lower(), *(row.address.lower() for row in register.named(name))}
        is_all = name_key(name) == "all" and not register.named(name)
        if not (own := [hold for hold in heard.report.held if is_all or hold.member.lower() in keys]):
            raise InputError(f"no readings are held for {name!r}: `peerwatt status` shows whose are")
        holds += own
    release(process.state, market.domain, process.sender.address, holds)
    troubles, names = Troubles(market, community=community), register.names()
    say("\n".join(["Released:", *(f"  {troubles.describe(hold, names)}" for hold in holds)]))


def _sources(
    files: list[Path] | None, addresses: Path | None, community: CommunityFolder | None
) -> tuple[list[Path], "RegisterSource"]:
    from peerwatt.community.register import RegisterFile
    from peerwatt.services.meter.members import AddressFile

    paths = files or ([community.readings] if community else [])
    if not paths:
        raise InputError("name the meter files or their folder, or run this in a community's folder")
    if addresses:
        return paths, AddressFile(addresses)
    if community is None:
        raise InputError("give --addresses, or run this in a community's folder")
    return paths, RegisterFile(community.register, community.zone)
