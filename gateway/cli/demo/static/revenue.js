// Two years by month. The months are radio buttons, so that arrow keys move through them.

import { view } from "./api.js";
import { bar, el, lengthOf, showDate } from "./dom.js";
import { panel } from "./panel.js";

const REVENUE = `query Revenue($currency: String!, $from: Date!) {
  activity(
    from: $from
    filter: { currency: $currency, direction: RECEIVABLE }
    groupBy: [MONTH]
  ) {
    groups { month netBilled { amount formatted } received { amount formatted } }
    isComplete
    sourceErrors { source message }
  }
}`;

const MONTHS = 24;
let chosen;

function months() {
  const now = new Date();
  const start = (back) => new Date(Date.UTC(now.getUTCFullYear(), now.getUTCMonth() - back));
  return Array.from({ length: MONTHS }, (_, index) => start(MONTHS - 1 - index).toISOString().slice(0, 7));
}

export const loadRevenue = panel("#revenue", {
  query: REVENUE,
  needsMirror: true,
  variables: () => ({ currency: view.currency, from: `${months()[0]}-01` }),
  draw({ activity: { groups } }) {
    const all = months().map((month) => groups.find((group) => group.month === month) ?? { month });
    const sums = groups.flatMap(({ netBilled, received }) => [netBilled, received]);
    const [highest] = sums.sort((one, other) => lengthOf(other) - lengthOf(one));
    const readout = el("p.readout");
    const choose = (group) => {
      chosen = group.month;
      readout.replaceChildren(...describe(group));
    };
    choose(all.find(({ month }) => month === chosen) ?? all.at(-2));
    const columns = all.map((group) => column(group, lengthOf(highest), choose));
    const chart = el("div.columns", { role: "radiogroup", ariaLabel: "Months" }, columns);
    return [readout, el("p.scale", highest?.formatted ?? "Nothing was billed."), chart];
  },
});

function describe({ month, netBilled, received }) {
  const name = showDate(month, { month: "long", year: "numeric" });
  return [
    el("strong", month === months().at(-1) ? `${name}, so far` : name),
    el("span.billed", "Billed less credits ", el("b", netBilled?.formatted ?? "–")),
    el("span.received", "Paid ", el("b", received?.formatted ?? "–")),
  ];
}

function column(group, longest, choose) {
  const radio = el("input", {
    type: "radio",
    name: "month",
    id: `month-${group.month}`,
    checked: group.month === chosen,
    ariaLabel: describe(group).map((part) => part.textContent).join(", "),
    onchange: () => choose(group),
  });
  const onpointerenter = () => {
    radio.checked = true;
    choose(group);
  };
  const label = showDate(group.month, group.month.endsWith("-01") ? { year: "numeric" } : { month: "short" });
  const startsQuarter = Number(group.month.slice(5)) % 3 === 1;
  const bars = [bar(group.netBilled, longest, "billed"), bar(group.received, longest, "received")];
  return el("label", { onpointerenter }, radio, bars, startsQuarter && el("small", label));
}
