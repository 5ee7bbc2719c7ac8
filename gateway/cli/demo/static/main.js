// Starts the app: who is looking, whether the mirror is ready, and which currencies there are.

import { ask, view } from "./api.js";
import { count, daysAgo, el, find } from "./dom.js";
import { loadInvoice } from "./invoice.js";
import { followChanges } from "./live.js";
import { loadRevenue } from "./revenue.js";
import { loadAgeing, loadDebtors, loadSummary } from "./sums.js";
import { loadTable, restartTable } from "./table.js";

const SOURCES = `query Sources($isStaff: Boolean!) {
  sources { name sync { state invoiceCount @include(if: $isStaff) } }
}`;

const CURRENCIES = `query Currencies($since: Date!) {
  recent: totals(filter: { direction: RECEIVABLE, issuedFrom: $since }) { isComplete groups { currency count } }
  open: totals(filter: { isOpen: true }) { isComplete groups { currency } }
}`;

const RETRY_MS = 500;
/** The mirror has a change within about a second of its webhook. */
const SETTLE_MS = 1000;
const REFRESH_MS = 30_000;

const all = (selector) => document.querySelectorAll(selector);
const pause = () => new Promise((resolve) => setTimeout(resolve, RETRY_MS));
const loadFigures = () => [loadSummary, loadRevenue, loadAgeing, loadDebtors].forEach((load) => load());
const refresh = () => [loadFigures, loadTable, loadInvoice].forEach((load) => load());

function dropPartsOf(mode) {
  for (const part of all(`[data-only=${mode}]`)) part.remove();
}

async function logIn() {
  const isPortal = new URLSearchParams(location.search).has("portal");
  find(isPortal ? "#to-portal" : "#to-staff").ariaCurrent = "page";
  dropPartsOf(isPortal ? "staff" : "portal");
  if (!isPortal) return;
  const { name, contact, token } = await (await fetch("customer.json")).json();
  view.token = token;
  find("h1").textContent = `${name} (${contact})`; // Some providers know only the contact.
  Object.assign(find("#token"), { value: token, onfocus: ({ target }) => target.select() });
}

/** For what the page cannot do without. */
async function askUntilAnswered(query, variables) {
  for (; ; await pause()) {
    const { data, errors } = await ask(query, variables);
    find("#trouble").textContent = errors?.[0].message ?? "";
    if (data) return data;
  }
}

async function waitForMirror() {
  for (; ; await pause()) {
    const { sources } = await askUntilAnswered(SOURCES, { isStaff: !view.token });
    const isCopying = sources.some(({ sync }) => sync?.state === "FIRST_COPY");
    find("#copying").hidden = !isCopying;
    if (!isCopying) return sources;
    find("#copying ul").replaceChildren(...sources.map(progressOf));
  }
}

function progressOf({ name, sync: { state, invoiceCount } }) {
  const meter = el("progress", { ariaLabel: name, ...(state !== "FIRST_COPY" && { value: 1 }) });
  return el("li", el("span", name), meter, el("span.amount", invoiceCount != null && count(invoiceCount, "invoice")));
}

async function offerCurrencies() {
  const { recent, open } = await askUntilAnswered(CURRENCIES, { since: daysAgo(365) });
  const groups = [...recent.groups.sort((one, other) => other.count - one.count), ...open.groups];
  const currencies = [...new Set(groups.map(({ currency }) => currency))];
  view.currency = currencies[0] ?? "EUR";
  find("#currencies").replaceChildren(...currencies.map(currencyButton));
}

function currencyButton(currency) {
  function onchange() {
    view.currency = currency;
    loadFigures();
    restartTable();
  }
  const checked = currency === view.currency;
  return el("label", el("input", { type: "radio", name: "currency", checked, onchange }), currency);
}

await logIn();
const sources = await waitForMirror();
view.hasMirror = sources.some(({ sync }) => sync);
if (view.hasMirror) dropPartsOf("live");
for (const control of all("[data-needs-mirror]")) control.disabled = !view.hasMirror;
find("#subtitle").textContent =
  `Made-up invoices from ${count(sources.length, "provider")}, ` +
  `${view.hasMirror ? "mirrored and served" : "read live"} through one GraphQL API`;
await offerCurrencies();
find("#panels").hidden = false;
loadFigures();
restartTable();
followChanges(() => setTimeout(refresh, SETTLE_MS));
setInterval(refresh, REFRESH_MS);
