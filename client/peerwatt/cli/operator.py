"""`peerwatt operator`: the relay, the clearer and the live page."""

from datetime import UTC
from functools import partial
from typing import Annotated

from peerwatt.cli.commands import option, switch
from peerwatt.cli.live_options import ProcessFlags
from peerwatt.cli.options import Config


def operator(
    flags: ProcessFlags,
    host: Annotated[str, option("ADDRESS", "The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, option("N", "0 is any free port.", min=0, max=65535)] = 8640,
    standby: Annotated[
        bool, switch("--standby", "Relay as usual, but let another operator clear first.")
    ] = False,
    currency: Annotated[
        str | None, option("NAME", "The currency that the live page names, such as EUR.")
    ] = None,
    config: Config = None,
) -> None:
    """Relay members' orders, clear auctions and serve the live page, until stopped."""
    from importlib.resources import files

    from peerwatt.closing.books import Books
    from peerwatt.community.folder import find_folder
    from peerwatt.services.operator.api import make_app
    from peerwatt.services.operator.duties import Operator
    from peerwatt.services.operator.lookout import Lookout
    from peerwatt.services.operator.server import serving
    from peerwatt.services.operator.statements import Auditor, audit_statements
    from peerwatt.services.operator.store import open_store
    from peerwatt.services.runtime import log, logging_to_stderr, run, state_path

    deployed, market, sender, watch, folder = flags.process()
    path = state_path(folder, "operator", market.domain, sender.address, ".sqlite")
    community = find_folder()
    local = (community.zone, currency or community.currency) if community else (UTC, currency or "")
    statements = Auditor(partial(audit_statements, deployed, flags.rpc or (), folder / "audit-index", *local))
    style = files("peerwatt.report").joinpath("assets/page.css").read_text(encoding="utf-8")
    with logging_to_stderr(), open_store(path, market.domain, deployed.deploy_block) as store:
        duties = Operator(market, sender, watch, store, standby=standby)
        duties.check()
        lookout = Lookout(market, watch, folder, community, currency)
        books = Books(community.books) if community else None
        with serving(make_app(duties, statements, style, lookout=lookout, books=books), host, port) as url:
            log.info("operating as %s, at %s", sender.address, url)
            run(duties.step, min(watch.pace.poll_seconds, 1))
