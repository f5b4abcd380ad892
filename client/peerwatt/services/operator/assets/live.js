import { element, shape, table } from "./elements.js";

const REFRESH_MS = 2000;
const NAMED = 10;
const DAY = 86400;
const PHASES = { commit: "Taking sealed orders", reveal: "Opening orders", clear: "Clearing" };
const CLOSE = { proposed: "Proposed", lapsed: "Lapsed", applying: "Partly applied", applied: "Applied" };

// A statement's lines: the key, the words, the sign with which it is shown, and whether it is shown at zero.
const ENERGY = [
  ["shared_in_kwh", "Imported from neighbours", 1, true],
  ["retail_in_kwh", "Imported from your retailer", 1, true],
  ["shared_out_kwh", "Exported to neighbours", 1],
  ["retail_out_kwh", "Exported to your retailer", 1],
];
const SAVING = [
  ["retail_cost", "Your retailer's bill for the energy left to it", 1, true],
  ["market_cost", "Paid in the community with fees, less received", 1, true],
  ["unread_cost", "Less slots without a reading", -1],
  ["cost_rounding", "Rounding", 1],
  ["cost", "Cost with the community", 1, true],
  ["cost_alone", "Cost of the same readings with no community", 1, true],
  ["saving", "The difference is your saving", 1, true],
];
const CHARGES = [
  ["fees", "Grid fees", -1],
  ["dividends", "Dividends", 1],
  ["forfeits", "Bonds lost on orders that were never opened", -1],
];
const ACCOUNT = [
  ["opening_balance", "Opening balance", 1, true],
  ["deposits", "Deposits", 1],
  ["withdrawals", "Withdrawals", -1],
  ["paid", "Paid to neighbours", -1, true],
  ["received", "Received from neighbours", 1, true],
  ...CHARGES,
  ["debt_change", "Change in the retailer's unpaid credits", -1],
  ["rounding", "Rounding", 1],
  ["closing_balance", "Closing balance", 1, true],
];
const ACCOUNT_WITH_CLOSES = [
  ["deposits", "Deposits and bank payments", 1],
  ["withdrawals", "Withdrawals", -1],
  ["delivery_charges", "Closes, less any debt forgiven", -1, true],
  ["paid", "Paid in auctions", -1],
  ["received", "Received in auctions", 1],
  ...CHARGES,
  ["debt_change", "Still owed", -1],
  ["closing_balance", "Balance", 1, true],
];

const part = (id) => document.getElementById(id);
// A decimal string is rounded exactly, with a half going away from zero, as on the statements.
const fixed = (value, digits) => new Intl.NumberFormat([], { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" }).format(value);
const unsigned = (text) => text.replace("-", "");
const kwh = (wh) => fixed(wh / 1000, 3);
const money = (text) => (text === null ? "-" : fixed(text, 4));
const clock = (time) => new Date(time * 1000).toLocaleTimeString([], { timeStyle: time % 60 ? "medium" : "short", hourCycle: "h23" });
const dayAndClock = (time) => `${new Date(time * 1000).toLocaleDateString([], { day: "numeric", month: "short" })}, ${clock(time)}`;
const counted = (number, noun) => `${number.toLocaleString()} ${noun}${number === 1 ? "" : "s"}`;
const short = (member) => (/^0x[0-9a-f]{40}$/i.test(member) ? member.slice(0, 8) : member);
const duration = (seconds) => (seconds < 90 ? `${Math.max(seconds, 0)} s` : `${Math.round(seconds / 60)} min`);
const nameOf = (auction, rounds) => clock(auction.slot_start) + (rounds > 1 ? `, round ${auction.round + 1}` : "");

const drawn = new Map();
let latest = { names: {} };
let asked = "";

const priceUnit = () => (latest.currency ? `${latest.currency} per kWh` : "money per kWh");
const amount = (text) => fixed(text, latest.currency_places);
const inCurrency = (text) => `${amount(text)} ${latest.currency ?? ""}`.trim();
const withCurrency = (words) => words + (latest.currency ? `, ${latest.currency}` : "");
const note = (words) => element("p", { class: "note" }, words);
const scrolling = (content) => element("div", { class: "scroll" }, content);
const figure = ([label, value, remark]) =>
  element("div", {}, element("dt", {}, label), element("dd", { class: "value" }, value), ...(remark ? [element("dd", { class: "note" }, remark)] : []));

// Drawing the same thing again would lose the reader's place in a table.
function hasChanged(name, ...facts) {
  const before = drawn.get(name);
  drawn.set(name, JSON.stringify(facts));
  return before !== drawn.get(name);
}

function showTroubles({ problems, troubles }) {
  if (!hasChanged("troubles", problems, troubles)) return;
  const item = ({ text, members }) => {
    const more = members.length > NAMED ? [` and ${members.length - NAMED} more`] : [];
    const named = members.slice(0, NAMED).flatMap((member, index) => [index ? ", " : " ", element("bdi", { title: member }, short(member))]);
    return element("li", {}, text, ...(named.length ? [element("b", {}, ...named, ...more)] : []));
  };
  const all = [...problems.map((problem) => ({ text: `The operator cannot work: ${problem}.`, members: [] })), ...troubles];
  part("troubles").hidden = !all.length;
  part("trouble-list").replaceChildren(...all.map(item));
}

function showPhase(market) {
  part("community").textContent = market.community ?? "Live market";
  part("member-label").textContent = Object.keys(market.names).length ? "Name or address" : "Address";
  for (const unit of document.querySelectorAll(".unit")) unit.textContent = priceUnit();
  part("banner").className = `verdict ${market.paused ? "bad" : part("troubles").hidden ? "good" : ""}`;
  part("phase").textContent = market.paused ? "New orders are paused" : PHASES[market.phase];
  part("detail").textContent = `For delivery from ${nameOf(market, market.rounds)}. This window closes in ${duration(market.phase_ends - market.time)}.`;
  for (const step of part("phases").children) {
    if (step.dataset.phase === market.phase) step.setAttribute("aria-current", "step");
    else step.removeAttribute("aria-current");
  }
  const figures = [
    ["Sealed orders", market.commits],
    ["Opened orders", market.reveals],
    ["Last auction price", money(market.recent.find((auction) => auction.average_price !== null)?.average_price ?? null), priceUnit()],
    ["Export price", money(market.export_price), priceUnit()],
    ["Import price", money(market.import_price), priceUnit()],
    ["Members", market.members],
  ];
  part("figures").replaceChildren(...figures.map(figure));
  part("where").textContent = `Market ${market.market} on chain ${market.chain_id}, block ${market.block}. Mechanism: ${market.mechanism}. Times are on your own clock.`;
}

function priceChart(auctions, width) {
  const [left, top, bottom] = [52, 10, 244];
  const low = Math.min(...auctions.map((auction) => auction.export_price));
  const high = Math.max(...auctions.map((auction) => auction.import_price));
  const column = (width - left) / auctions.length;
  const y = (price) => bottom - ((bottom - top) * (price - low)) / (high - low || 1);
  const bands = auctions.map((auction, index) =>
    shape("rect", { class: "band", x: left + index * column, width: column, y: y(auction.import_price), height: y(auction.export_price) - y(auction.import_price) }),
  );
  const rules = [0, 0.25, 0.5, 0.75, 1].map((share) => low + share * (high - low)).flatMap((price) => [
    shape("line", { class: "rule", x1: left, x2: width, y1: y(price), y2: y(price) }),
    shape("text", { x: left - 6, y: y(price) + 4, "text-anchor": "end" }, fixed(price, 3)),
  ]);
  const points = auctions.flatMap((auction, index) =>
    auction.average_price === null ? [] : [[left + (index + 0.5) * column, y(auction.average_price)]],
  );
  return shape("svg", { role: "img", "aria-label": "The average prices in the table of recent auctions" },
    ...bands,
    ...rules,
    shape("polyline", { points: points.join(" ") }),
    ...points.map(([cx, cy]) => shape("circle", { class: "price", cx, cy, r: 3 })),
    shape("text", { x: left, y: bottom + 20 }, clock(auctions[0].slot_start)),
    shape("text", { x: width, y: bottom + 20, "text-anchor": "end" }, clock(auctions.at(-1).slot_start)),
  );
}

function memberButton(address) {
  const button = element("button", { title: `Show the statement of ${address}` }, latest.names[address] ?? short(address));
  button.addEventListener("click", () => {
    part("member").value = latest.names[address] ?? address;
    part("ask").requestSubmit();
  });
  return button;
}

function showRecent({ recent, rounds }) {
  const width = part("prices").clientWidth;
  if (!hasChanged("recent", recent[0]?.auction, width, latest.names, latest.currency)) return;
  part("prices").replaceChildren(recent.length ? priceChart([...recent].reverse(), width) : element("p", {}, "No auction has ended yet."));
  part("auctions").replaceChildren(table(["Delivery", "Orders", "kWh", "Price"], recent.map((auction) => [
    nameOf(auction, rounds),
    auction.orders,
    kwh(auction.volume_wh),
    auction.status === "expired" ? "expired" : money(auction.average_price),
  ])));
  const traded = recent.find((auction) => auction.trade_count);
  part("trades-note").textContent = traded
    ? `${traded.trades.length} of ${traded.trade_count}, for delivery from ${nameOf(traded, rounds)}. Prices are in ${priceUnit()}.`
    : "Nothing has traded yet.";
  part("trades").replaceChildren(table(["Seller", "Buyer", "kWh", "Seller's price", "Buyer's price"], (traded?.trades ?? []).map((trade) => [
    memberButton(trade.seller),
    memberButton(trade.buyer),
    kwh(trade.wh),
    money(trade.seller_price),
    money(trade.buyer_price),
  ]), 2));
}

function showPools({ settlement, pools, waiting_slots: waiting }) {
  part("pooled").hidden = settlement !== "pool";
  const waits = waiting ? `${counted(waiting, "slot")} still ${waiting === 1 ? "waits" : "wait"} for readings.` : "No slot waits for readings.";
  part("pools-note").textContent = `Once a slot's readings are in, the members' exports are shared among their imports. Energy is in kWh. ${waits}`;
  if (!hasChanged("pools", pools)) return;
  part("pools").replaceChildren(pools.length ? table(["Delivery", "Imports", "Exports", "Shared", "Read"], pools.map((pool) => [
    dayAndClock(pool.slot_start),
    kwh(pool.imported_wh),
    kwh(pool.exported_wh),
    kwh(pool.shared_wh),
    `${pool.readings} of ${pool.readings + pool.missing_readings}`,
  ])) : element("p", {}, "No pool has closed lately."));
}

function periodOf({ start, end }) {
  const style = end - start < DAY ? { dateStyle: "medium", timeStyle: "short", hourCycle: "h23" } : { dateStyle: "medium" };
  return new Intl.DateTimeFormat([], style).formatRange(start * 1000, (end - 1) * 1000);
}

function closesTable(closes, payment) {
  return table(["Period", "Status", withCurrency(payment), "Left as debt"], closes.map((close) => [
    periodOf(close),
    CLOSE[close.status],
    amount(close.amount),
    close.status === "applied" ? amount(close.debt) : "-",
  ]), 2);
}

function showCloses({ settlement, closes, time, currency }) {
  part("monthly").hidden = settlement !== "monthly";
  const waiting = closes.find((close) => close.status === "proposed");
  part("next-close").textContent = waiting
    ? `A close is proposed for ${periodOf(waiting)}. Its notice ${time < waiting.notice_ends ? "ends" : "ended"} on ${dayAndClock(waiting.notice_ends)}.`
    : `No close is proposed${closes.length ? " at present" : " yet"}.`;
  if (hasChanged("closes", closes, currency)) part("closes").replaceChildren(...(closes.length ? [closesTable(closes, "Members pay")] : []));
}

// A table with a column for each of `rows`.
function linesTable(header, lines, rows, show) {
  const shown = lines.filter(([key, , , always]) => always || rows.some((row) => Number(row[key])));
  const signed = (text, sign) => (sign > 0 ? text : `-${text}`.replace("--", ""));
  return scrolling(table(header, shown.map(([key, words, sign]) => [words, ...rows.map((row) => show(signed(row[key], sign)))])));
}

const tradesTable = (header, rows) => linesTable(header, [["bought_wh", "Bought from neighbours", 1, true], ["sold_wh", "Sold to neighbours", 1, true]], rows, kwh);

function monthsOf({ months }) {
  if (!months.length) return [];
  const names = months.map(({ month }) => new Date(`${month}-15`).toLocaleDateString([], { month: "short", year: "numeric" }));
  const account = linesTable([withCurrency("Your account"), ...names], ACCOUNT, months, amount);
  if (months[0].saving === null) {
    return [tradesTable(["Your energy, kWh", ...names], months), account, note("This market reads no meters, so it cannot tell what you saved.")];
  }
  const saved = (row, index) => [
    `${row.saving < 0 ? "You paid more than alone" : "You saved"} in ${names[index]}`,
    inCurrency(unsigned(row.saving)),
    row.status === "provisional" ? "Provisional" : "",
  ];
  const unusual = { awaited: "Readings are still awaited for", missing: "No reading came in time for", cut: "Your balance was too low to share all of" };
  return [
    element("dl", { class: "figures" }, ...months.map(saved).map(figure)),
    linesTable(["Your energy, kWh", ...names], ENERGY, months, (text) => fixed(text, 3)),
    ...(latest.settlement === "retail" ? [note("This market reads your meter only for the slots in which you traded.")] : []),
    ...months.flatMap((row, index) => Object.entries(unusual).filter(([kind]) => row[`${kind}_readings`]).map(([kind, words]) =>
      note(`${words} ${counted(row[`${kind}_readings`], "slot")} in ${names[index]}.`),
    )),
    linesTable([withCurrency("Your saving"), ...names], SAVING, months, amount),
    account,
  ];
}

function closesOf({ statement, closes }) {
  const last = closes.find((close) => close.status !== "lapsed");
  const figures = [
    ...(last ? [[`${last.amount < 0 ? "Your credit" : "Your charge"} for ${periodOf(last)}`, inCurrency(unsigned(last.amount)), CLOSE[last.status]]] : []),
    ...(Number(statement.debt_change) ? [["You owe", inCurrency(unsigned(statement.debt_change)), "No orders or withdrawals until it is paid"]] : []),
    ["Balance", inCurrency(statement.closing_balance)],
  ];
  return [
    element("dl", { class: "figures" }, ...figures.map(figure)),
    note("Your energy and your saving are private. They are in the statement that your treasurer gives you."),
    ...(closes.length ? [scrolling(closesTable(closes, "You pay"))] : []),
    ...(statement.bought_wh || statement.sold_wh ? [tradesTable(["Your auctions, kWh", "In all"], [statement])] : []),
    linesTable([withCurrency("Your account"), "In all"], ACCOUNT_WITH_CLOSES, [statement], amount),
  ];
}

async function showStatement() {
  const member = asked;
  const response = await fetch(`v1/statements/${encodeURIComponent(member)}`);
  const answer = await response.json();
  if (member !== asked) return;
  if (!response.ok && response.status < 429) asked = "";
  if (!hasChanged("statement", answer, latest.settlement, latest.currency)) return;
  part("statement-note").textContent = response.ok
    ? `Up to block ${answer.block}. The operator's audit ${answer.audit_ok ? "passed" : "FAILED"}. For your own, run peerwatt audit.`
    : answer.detail[0].toUpperCase() + answer.detail.slice(1);
  const warning = answer.audit_ok ? [] : [element("p", { class: "verdict bad" }, "Do not rely on this statement. The market's records did not pass their audit.")];
  part("statement").replaceChildren(...(response.ok ? [...warning, ...(latest.settlement === "monthly" ? closesOf : monthsOf)(answer)] : []));
}

async function refresh() {
  try {
    const [response, health] = await Promise.all([fetch("v1/market"), fetch("health")]);
    showTroubles(await health.json());
    const market = await response.json();
    if (!response.ok) throw new Error(market.detail);
    latest = market;
    showPhase(market);
    showRecent(market);
    showPools(market);
    showCloses(market);
    if (asked) await showStatement();
  } catch (error) {
    part("banner").className = "verdict bad";
    part("phase").textContent = "No news from the operator";
    part("detail").textContent = `What is below may be out of date (${error.message}).`;
  }
  setTimeout(refresh, REFRESH_MS);
}

part("ask").addEventListener("submit", (event) => {
  event.preventDefault();
  const typed = part("member").value.trim();
  asked = Object.keys(latest.names).find((address) => latest.names[address].toLowerCase() === typed.toLowerCase()) ?? typed;
  drawn.delete("statement");
  showStatement().catch(() => (part("statement-note").textContent = "The operator does not answer."));
});
refresh();
