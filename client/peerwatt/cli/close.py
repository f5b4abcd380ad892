"""`peerwatt close`: settle a month of a monthly market."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Annotated

import typer

from peerwatt.cli.commands import option, switch
from peerwatt.cli.live_options import FolderFlags
from peerwatt.cli.meter_options import MeterFlags
from peerwatt.cli.options import Json
from peerwatt.cli.output import notify, print_json, print_table, say
from peerwatt.community.folder import CommunityFolder
from peerwatt.errors import InputError
from peerwatt.market.units import format_kwh, format_money

if TYPE_CHECKING:
    from peerwatt.actions.closes import Treasurer
    from peerwatt.actions.drafts import Draft
    from peerwatt.chain.closes import PostedClose
    from peerwatt.chain.market import Market
    from peerwatt.closing.accounts import Close
    from peerwatt.files.clock import Month


def close(
    flags: FolderFlags,
    reader: MeterFlags,
    month: Annotated[str, option("YYYY-MM", "The calendar month to close.")],
    accept: Annotated[
        list[str] | None, option("KIND", "Go on in spite of this kind of problem. Repeat it for several.")
    ] = None,
    dry_run: Annotated[bool, switch("--dry-run", "Send nothing, and write the preview as a page.")] = False,
    yes: Annotated[bool, switch("--yes", "Do not ask.")] = False,
    replace: Annotated[
        bool, switch("--replace", "Propose again from the files, which starts the notice again.")
    ] = False,
    cancel: Annotated[bool, switch("--cancel", "Withdraw the month's proposal.")] = False,
    json: Json = False,
) -> None:
    """Work out a month from the readings and propose it. Run again after the notice, it moves the money."""
    from peerwatt.actions.closes import Treasurer
    from peerwatt.files.clock import Month
    from peerwatt.files.output import exclusively
    from peerwatt.services.meter.downloads import Downloads
    from peerwatt.services.meter.store import open_meter_store

    hints = reader.hints()
    folder = flags.folder
    if folder is None or not folder.keystore("meter").exists():
        raise InputError("a close needs the readings and the keys: run this in the folder that `init` made")
    if cancel and (replace or dry_run):
        raise InputError("--cancel goes with neither --replace nor --dry-run")
    chosen, accepted = Month.parse(month, folder.zone), _kinds(accept or ())
    deployed, market = flags.connect()
    with (
        exclusively(folder.books, wait_seconds=600),
        open_meter_store(folder.state / "readings.sqlite") as store,
    ):
        downloads = Downloads([folder.readings], hints, store, wait_seconds=0)
        treasurer = Treasurer(folder, market, downloads, flags.senders(deployed, market))
        run = _Run(folder, market, treasurer, chosen, accepted, json)
        if cancel:
            run.cancel()
        else:
            run.close(dry_run=dry_run, yes=yes, replace=replace)


@dataclass
class _Run:
    folder: CommunityFolder
    market: "Market"
    treasurer: "Treasurer"
    month: "Month"
    accepted: set[str]
    json: bool
    draft: "Draft | None" = None
    facts: dict[str, object] = field(default_factory=dict)

    def close(self, *, dry_run: bool, yes: bool, replace: bool) -> None:
        treasurer, posted = self.treasurer, self._posted(dry_run)
        if replace and posted and posted.status != "proposed":
            raise InputError(
                f"{self.month} is final. The next close corrects it from the files as they then are"
            )
        if posted is None or replace:
            posted = self._propose(dry_run, yes)
        books = treasurer.books_of(posted, str(self.month))
        if books is None:
            raise InputError(self._foreign(posted))
        if posted.status == "proposed" and self.draft is None and (doubt := self._doubt()):
            notify(doubt)
            if not dry_run and treasurer.has_come(treasurer.state.notice_ends):
                self.facts["outdated"] = doubt
                if not (yes or _confirmed(f"Charge the amounts that were proposed for {self.month}?")):
                    self._show(books, "proposed", "No money has moved. With --yes, this does not ask.")
                    raise typer.Exit(1)
        if posted.status != "applied" and not dry_run:
            try:
                treasurer.advance()
            except InputError as error:
                raise InputError(f"{error}. {self.month} is proposed: run this again to finish") from None
            if treasurer.has_come(treasurer.state.notice_ends):
                treasurer.apply()
            posted = treasurer.posted[posted.proposal.nonce - 1]
        if posted.status == "applied":
            said = f"{self.month} is closed. `peerwatt statement --month {self.month}` writes the statements."
        else:
            ends = datetime.fromtimestamp(treasurer.state.notice_ends, self.folder.zone)
            self.facts["notice_ends"] = ends.isoformat()
            said = (
                f"{self.month} is proposed. Hand out the statements now. From {ends:%Y-%m-%d %H:%M %Z}, "
                "running this again moves the money. Until then, --replace takes in new files."
            )
        self._show(books, "applied" if posted.status == "applied" else "proposed", said, page=dry_run)

    def cancel(self) -> None:
        if (posted := self._posted(False)) is None or posted.status != "proposed":
            raise InputError(f"{self.month} has no proposal that can still be cancelled")
        self.treasurer.cancel()
        self._show(None, "draft", f"The proposal for {self.month} is cancelled, and no money has moved.")

    def _posted(self, dry_run: bool) -> "PostedClose | None":
        """The month's close, if one is applied or waiting. Raises an error if it is not this month's turn."""
        treasurer, seconds = self.treasurer, self.market.timing.slot_seconds
        start, end = (-(-time // seconds) for time in (self.month.start, self.month.end))
        waiting = treasurer.posted[-1:] if treasurer.stage in ("notice", "due") else []
        for one in [*(one for one in treasurer.posted if one.status == "applied"), *waiting]:
            if one.proposal.from_slot < end <= one.proposal.end_slot:
                return one
        first = self.month.at(treasurer.state.closed_until * seconds, self.folder.zone)
        if end <= self.market.close_terms.first_slot:
            day = datetime.fromtimestamp(self.market.close_terms.first_slot * seconds, self.folder.zone)
            raise InputError(
                f"{self.month} is before the community's first day, {day:%Y-%m-%d}. "
                "To settle it, start a new folder with an earlier `init --from`"
            )
        if end * seconds > self.market.node.block().time and (
            dry_run or not treasurer.has_come(end * seconds)
        ):
            raise InputError(f"{self.month} has not ended yet")
        if treasurer.state.closed_until < start and (waiting or self._has_members(start * seconds)):
            raise InputError(f"months are closed in order: run `peerwatt close --month {first}` first")
        return waiting[0] if waiting else None

    def _has_members(self, before: int) -> bool:
        """Whether anyone belonged between the last close and this Unix time."""
        since = self.treasurer.state.closed_until * self.market.timing.slot_seconds
        return any(row.overlaps(since, before) for row in self.folder.read_register().rows)

    def _propose(self, dry_run: bool, yes: bool) -> "PostedClose":
        end_slot = -(-self.month.end // self.market.timing.slot_seconds)
        self.draft = draft = self.treasurer.draft(str(self.month), end_slot)
        if stops := sorted({problem.kind for _, problem in draft.problems} - self.accepted):
            flags = " ".join(f"--accept {kind}" for kind in stops)
            advice = "" if "unadmitted" in stops else f", or close with the figures above by adding {flags}"
            self._show(draft.close, "draft", f"Nothing was sent. Mend the problems{advice}.", page=dry_run)
            raise typer.Exit(1)
        if dry_run:
            self._show(draft.close, "draft", "Nothing was sent.", page=True)
            raise typer.Exit
        if not yes:
            if not self.json:
                self._show(draft.close, "draft", "")
            at_once = "" if self.market.close_terms.notice_seconds else ", and charge them at once"
            if not _confirmed(f"Propose these amounts for {self.month}{at_once}?"):
                if self.json:
                    self._show(draft.close, "draft", "")
                notify("Nothing was sent. With --yes, this does not ask.")
                raise typer.Exit(1)
        self.treasurer.propose(draft)
        return self.treasurer.posted[draft.proposal.nonce - 1]

    def _doubt(self) -> str | None:
        """Why the amounts of the waiting proposal may no longer be the right ones."""
        from peerwatt.meters.notes import name_some

        unsure = f"The proposal for {self.month} cannot be confirmed from the files as they now are"
        try:
            names, problems = self.treasurer.outdated()
        except InputError as error:
            return f"{unsure}: {error}"
        if problems:
            return f"{unsure}: {problems[0].text} `--replace --dry-run` shows all problems, and the amounts."
        if not names:
            return None
        return (
            f"Readings, prices or the register have changed since {self.month} was proposed, and now give "
            f"other amounts for {name_some(names)}. --replace proposes those, and starts the notice again. "
            "Otherwise the next close corrects the difference."
        )

    def _foreign(self, posted: "PostedClose") -> str:
        advice = "Restore them from a backup. Without them, later months close, and this one is not corrected"
        if posted.status == "proposed":
            advice = "Nothing was allowed. If it is not yours, add --cancel, and dismiss the meter's key"
        return f"the chain's close of {self.month} matches neither the books nor the readings. {advice}"

    def _show(self, books: "Close | None", status: str, said: str, *, page: bool = False) -> None:
        from peerwatt.market.monthly import currency_places
        from peerwatt.report.preview import Preview

        treasurer, draft = self.treasurer, self.draft
        start = books.span.first_slot if books else 0
        before = [one for one in treasurer.posted if one.proposal.end_slot == start]
        last = next((close for _, close in treasurer.books.applied(before)), None)
        problems = [
            (*problem, label, problem.kind in self.accepted)
            for label, problem in (draft.problems if draft else ())
        ]
        preview = Preview(
            f"{self.folder.name}, {self.month}",
            self.folder.currency,
            currency_places(self.folder.currency),
            books.accounts if books else (),
            last.accounts if last else (),
            [f"[{kind}{', accepted' * ok}] {text}" for kind, _, text, _, ok in problems],
            draft.notes if draft else (),
        )
        if page:
            self.facts["page"] = str(path := self.folder.statements / f"{self.month}-preview.html")
            preview.write(path, status)
            said += f" The preview is {path}."
        if self.json:
            keys = ("kind", "member", "text", "month", "accepted")
            listed = [dict(zip(keys, problem, strict=True)) for problem in problems]
            facts = {
                "status": status,
                "month": str(self.month),
                "problems": listed,
                "notes": list(preview.notes),
            }
            print_json(facts | self.facts | {"members": _members(books)})
            return
        if books and self.facts.setdefault("shown", status) == status:
            print_table(preview.title_line, *preview.table(narrow=True))
            for line in (*preview.notes, *preview.problems):
                say(line)
        say(said)


def _members(books: "Close | None") -> list[dict[str, str]]:
    from peerwatt.closing.sheets import Figures

    rows = []
    for account in books.accounts if books else ():
        own = (account.own.now if account.own else Figures())._asdict()
        rows.append(
            {"name": account.name, "address": account.address}
            | {key.replace("_wh", "_kwh"): format_kwh(wh) for key, wh in own.items() if key.endswith("_wh")}
            | {"correction": format_money(account.correction), "amount": format_money(account.amount)}
        )
    return rows


def _confirmed(question: str) -> bool:
    notify(f"{question} [y/N]")
    try:
        return input().strip().lower() in ("y", "yes")
    except (EOFError, OSError):
        return False


def _kinds(named: Sequence[str]) -> set[str]:
    from peerwatt.actions.drafts import ACCEPTABLE

    kinds = {kind.strip().lower() for text in named for kind in text.split(",")}
    if unknown := kinds - set(ACCEPTABLE):
        raise InputError(f"--accept takes {', '.join(ACCEPTABLE)}, and not {min(unknown)!r}")
    return kinds
