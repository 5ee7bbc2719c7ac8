// One invoice in a dialog, with its lines, payments and PDF.

import { badge, el, find, showDate } from "./dom.js";
import { panel } from "./panel.js";

const INVOICE = `query Invoice($id: ID!) {
  node(id: $id) {
    ... on Invoice {
      number issueDate dueDate kind status paymentStatus isOverdue
      source { name }
      customer { name email }
      seller { name email }
      lineItems { description quantity netAmount { formatted } }
      netTotal { formatted }
      taxTotal { formatted }
      total { formatted }
      amountPaid { formatted }
      amountDue { formatted }
      corrections { kind creditedAmount { formatted } }
      ksef { status error }
      pdf { inlineUrl }
      originalFile { url }
    }
  }
}`;

const CORRECTIONS = { CORRECTION: "Corrected", CREDIT_NOTE: "Credited", REFUND: "Refunded" };
const dialog = find("#invoice");
let shown;

const load = panel("#invoice", { query: INVOICE, variables: () => ({ id: shown.id }), draw });

export const loadInvoice = () => dialog.open && load();

/** `place` keeps the ids of two buttons for one invoice apart. */
export function invoiceButton({ id, number }, place) {
  const buttonId = `${place}-${id}`;
  function onclick() {
    shown = { id, buttonId };
    find("#invoice-title").textContent = `Invoice ${number ?? "without a number"}`;
    dialog.querySelector(".content").replaceChildren();
    dialog.showModal();
    load();
  }
  return el("button.link", { id: buttonId, onclick }, el("bdi", number ?? "No number"));
}

function draw({ node: invoice }) {
  const { seller, ksef, pdf, originalFile } = invoice;
  const party = seller ?? invoice.customer;
  const facts = el(
    "dl.facts",
    pair(seller ? "Supplier" : "Customer", el("bdi", party?.name ?? "–"), el("small", party?.email)),
    pair("Status", badge(invoice)),
    pair("Provider", invoice.source.name),
    pair("Issued", showDate(invoice.issueDate)),
    pair("Due", showDate(invoice.dueDate)),
    ksef && pair("KSeF", ksef.error ?? ksef.status),
  );
  const lines = (invoice.lineItems ?? []).map(({ description, quantity, netAmount }) =>
    sum([el("bdi", description), quantity && el("small", `× ${quantity}`)], netAmount),
  );
  const sums = [
    sum("Net", invoice.netTotal),
    sum("Tax", invoice.taxTotal),
    sum(el("strong", "Total"), invoice.total),
    sum("Paid", invoice.amountPaid),
    (invoice.corrections ?? []).map(({ kind, creditedAmount }) => sum(CORRECTIONS[kind], creditedAmount)),
    sum(el("strong", "To pay"), invoice.amountDue),
  ];
  const file = pdf
    ? el("a.primary", { id: "pdf", href: pdf.inlineUrl, target: "_blank" }, "Open the PDF")
    : originalFile
      ? el("a.primary", { href: originalFile.url }, "Download the XML")
      : el("p.hint", "The provider has no PDF of this invoice.");
  return [facts, el("dl.lines", lines), el("dl.lines.sums", ...sums), file];
}

const pair = (name, ...value) => el("div", el("dt", name), el("dd", ...value));
const sum = (name, money) => el("div", el("dt", name), el("dd.amount", money?.formatted ?? "Unknown"));

find("#close").onclick = () => dialog.close();
// A live update may have replaced the button that the browser would go back to.
dialog.onclose = () => document.getElementById(shown.buttonId)?.focus();
