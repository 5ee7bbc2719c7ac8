// The summary, the ageing and the debtors. Each is in one currency and one direction.

import { view } from "./api.js";
import { bar, count, daysAgo, el, lengthOf } from "./dom.js";
import { panel } from "./panel.js";

const SUMMARY = `query Summary($currency: String!, $since: Date!) {
  open: totals(filter: { currency: $currency, direction: RECEIVABLE, isOpen: true }) { ...Due }
  overdue: totals(filter: { currency: $currency, direction: RECEIVABLE, isOverdue: true }) { ...Due }
  payable: totals(filter: { currency: $currency, direction: PAYABLE, isOpen: true }) { ...Due }
  recent: totals(filter: { currency: $currency, direction: RECEIVABLE, issuedFrom: $since }) {
    groups { count sum: total { formatted } }
    isComplete
    sourceErrors { source message }
  }
}

fragment Due on Totals {
  groups { count unknownDueCount sum: knownAmountDue { formatted } }
  isComplete
  sourceErrors { source message }
}`;

const AGEING = `query Ageing($currency: String!) {
  totals(
    filter: { currency: $currency, direction: RECEIVABLE, isOpen: true }
    groupBy: [AGE]
  ) {
    groups { age count unknownDueCount knownAmountDue { amount formatted } }
    isComplete
    sourceErrors { source message }
  }
}`;

const DEBTORS = `query Debtors($currency: String!) {
  totals(
    filter: { currency: $currency, direction: RECEIVABLE, isOpen: true }
    groupBy: [CUSTOMER, SOURCE]
    top: { by: AMOUNT_DUE, count: 5 }
  ) {
    groups { source customer { name } count unknownDueCount knownAmountDue { amount formatted } }
    isComplete
    sourceErrors { source message }
  }
}`;

const AGES = new Map([
  ["NOT_OVERDUE", "Not overdue"],
  ["DAYS_1_30", "1–30 days late"],
  ["DAYS_31_60", "31–60 days late"],
  ["DAYS_61_90", "61–90 days late"],
  ["OVER_90", "Over 90 days late"],
  [null, "Age unknown"],
]);

const inCurrency = () => ({ currency: view.currency });

export const loadSummary = panel("#summary", {
  query: SUMMARY,
  variables: () => ({ ...inCurrency(), since: daysAgo(29) }),
  draw: ({ open, overdue, recent, payable }) => [
    figure("open", "Outstanding", open),
    figure("overdue", "Overdue", overdue),
    figure("recent", "Billed, last 30 days", recent),
    ...(view.token ? [] : [figure("payable", "Owed to suppliers", payable)]),
  ],
});

export const loadAgeing = panel("#ageing", {
  query: AGEING,
  variables: inCurrency,
  draw: ({ totals: { groups } }) =>
    [...AGES].flatMap(([age, label]) => {
      const group = groups.find((one) => one.age === age);
      return age || group ? [row(label, group, groups)] : [];
    }),
});

export const loadDebtors = panel("#debtors", {
  query: DEBTORS,
  variables: inCurrency,
  draw: ({ totals: { groups } }) =>
    groups.length
      ? groups.map((group) => row(group.customer?.name ?? "No name", group, groups))
      : [el("li.hint", `Nothing is open in ${view.currency}.`)],
});

function figure(kind, label, { groups: [group], isComplete }) {
  const sum = group?.sum.formatted ?? (isComplete ? "None" : "Unknown");
  const invoices = count(group?.count ?? 0, "invoice");
  return el(`div.${kind}${group ? "" : ".empty"}`, el("dt", label), el("dd.sum", sum), el("dd.hint", invoices));
}

function row(label, group, groups) {
  const longest = Math.max(...groups.map((one) => lengthOf(one.knownAmountDue)));
  // A customer who is known to two providers is a debtor at each.
  const invoices = group?.source ? `${group.count} at ${group.source}` : group && count(group.count, "invoice");
  return el(
    "li",
    el("span", el("bdi", label), el("small", invoices)),
    el("span.amount", group?.knownAmountDue.formatted ?? "–"),
    el("span.track", bar(group?.knownAmountDue, longest)),
  );
}
