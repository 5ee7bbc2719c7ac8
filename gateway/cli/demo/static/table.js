// The table of invoices, with its search, order, pages and export.

import { ask, view } from "./api.js";
import { badge, el, find, showDate } from "./dom.js";
import { invoiceButton } from "./invoice.js";
import { link, panel, report } from "./panel.js";

const INVOICES = `query Invoices(
  $filter: InvoiceFilter, $orderBy: InvoiceOrder
  $after: String, $hasMirror: Boolean!
) {
  invoices(first: 10, after: $after, filter: $filter, orderBy: $orderBy) {
    totalCount @include(if: $hasMirror)
    nodes {
      id number issueDate dueDate
      kind status paymentStatus isOverdue isOpen
      source { name }
      customer { name }
      seller { name }
      total { formatted }
      amountDue { formatted }
    }
    pageInfo { hasNextPage endCursor }
    sourceErrors { source message }
  }
}`;

const EXPORT = `query Export($filter: InvoiceFilter, $orderBy: InvoiceOrder, $format: ExportFormat! = CSV) {
  export(filter: $filter, orderBy: $orderBy, format: $format) { url }
}`;

const SHOWN = {
  all: { direction: "RECEIVABLE" },
  open: { direction: "RECEIVABLE", isOpen: true },
  overdue: { direction: "RECEIVABLE", isOverdue: true },
  paid: { direction: "RECEIVABLE", paymentStatus: ["PAID"] },
  payable: { direction: "PAYABLE" },
};
const TYPING_MS = 200;

let order = { field: "ISSUE_DATE", direction: "DESC" };
/** The pages that led here, and the one that follows. A cursor fits only its filter and order. */
let pages = [{ skipped: 0 }];
let nextPage, typing;
let search = "";

function selection() {
  const currency = find("#every-currency").checked ? undefined : view.currency;
  const filter = { ...SHOWN[find("#show").value], currency, search: search || undefined };
  return { filter, orderBy: view.hasMirror ? order : undefined };
}

export const loadTable = panel("#invoices", {
  query: INVOICES,
  variables: () => ({ ...selection(), after: pages.at(-1).after, hasMirror: view.hasMirror }),
  draw({ invoices: { nodes, totalCount, pageInfo } }) {
    const { skipped } = pages.at(-1);
    const [first, last, all] = [skipped + 1, skipped + nodes.length, totalCount].map((n) => n?.toLocaleString("en"));
    nextPage = pageInfo.hasNextPage ? { after: pageInfo.endCursor, skipped: skipped + nodes.length } : null;
    find("#position").textContent = nodes.length ? `${first}–${last}${all ? ` of ${all}` : ""}` : "";
    find("#previous").ariaDisabled = pages.length === 1;
    find("#next").ariaDisabled = !nextPage;
    return nodes.length ? nodes.map(row) : [el("tr", el("td.hint", { colSpan: 7 }, "No invoice matches."))];
  },
});

function row(invoice) {
  return el(
    "tr",
    el("td", invoiceButton(invoice, "row"), el("small", invoice.source.name)),
    el("td", el("bdi", (invoice.seller ?? invoice.customer)?.name ?? "–")),
    el("td.date", showDate(invoice.issueDate)),
    el("td.date", showDate(invoice.dueDate)),
    el("td", badge(invoice)),
    el("td.amount", invoice.total.formatted),
    el("td.amount", invoice.isOpen === false ? "–" : (invoice.amountDue?.formatted ?? "Unknown")),
  );
}

function turnTo(path) {
  pages = path;
  nextPage = null;
  return loadTable();
}

export function restartTable() {
  link(find("#export"), EXPORT, selection());
  return turnTo([{ skipped: 0 }]);
}

function sortBy({ currentTarget: button }) {
  const isReversed = order.field === button.value ? order.direction === "DESC" : button.value === "CUSTOMER_NAME";
  order = { field: button.value, direction: isReversed ? "ASC" : "DESC" };
  find("th[aria-sort]").ariaSort = null;
  button.parentElement.ariaSort = isReversed ? "ascending" : "descending";
  restartTable();
}

async function download({ currentTarget: button }) {
  const answer = await ask(EXPORT, { ...selection(), format: button.value });
  report(find("#export"), answer);
  if (answer.data?.export) el("a", { href: answer.data.export.url, download: "" }).click();
}

for (const button of document.querySelectorAll("th button")) button.onclick = sortBy;
for (const button of document.querySelectorAll("#export button")) button.onclick = download;
find("#show").onchange = find("#every-currency").onchange = restartTable;
find("#previous").onclick = () => pages.length > 1 && turnTo(pages.slice(0, -1));
find("#next").onclick = () => nextPage && turnTo([...pages, nextPage]);
find("#search").oninput = ({ target }) => {
  clearTimeout(typing);
  typing = setTimeout(() => {
    search = target.value.trim();
    restartTable();
  }, TYPING_MS);
};
