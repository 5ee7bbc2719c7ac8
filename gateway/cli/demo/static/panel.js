// A panel asks one query, draws the answer, and says what the answer lacks.

import { ask, inGraphiQL, view } from "./api.js";
import { count, el, find } from "./dom.js";

/** Gives the function that loads the panel. `draw` turns `data` into the elements of its content. */
export function panel(selector, { query, variables, draw, needsMirror = false }) {
  let latest;
  return async () => {
    const root = find(selector);
    if (!root) return;
    const content = root.querySelector(".content");
    const asked = variables();
    latest = asked;
    link(root, query, asked);
    if (needsMirror && !view.hasMirror) {
      return content.replaceChildren(el("p.hint", "This needs the mirror. Start the demo without --live."));
    }
    root.ariaBusy = true;
    const answer = await ask(query, asked);
    if (asked !== latest) return; // A newer question is on its way.
    root.ariaBusy = false;
    report(root, answer);
    const hasData = answer.data && !Object.values(answer.data).includes(null);
    const focused = content.contains(document.activeElement) && document.activeElement.id;
    const fresh = content.cloneNode();
    fresh.append(...(hasData ? draw(answer.data) : []));
    if (fresh.isEqualNode(content)) return; // A refresh that changes nothing disturbs nobody.
    content.replaceChildren(...fresh.childNodes);
    if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
  };
}

export function link(root, query, variables) {
  Object.assign(root.querySelector(".query"), { href: inGraphiQL(query, variables), target: "_blank" });
}

/** A figure that leaves something out must never look whole. */
export function report(root, { data, errors = [] }) {
  const gaps = Object.values(data ?? {}).flatMap(gapsIn);
  const lines = [...errors.map(({ message }) => message), ...gaps.map((gap) => `Incomplete: ${gap}`)];
  root.querySelector(":scope > .note").textContent = [...new Set(lines)].join("\n");
}

function gapsIn(result) {
  const gaps = (result?.sourceErrors ?? []).map(({ source, message }) => `${source}: ${message}`);
  const unknown = (result?.groups ?? []).reduce((sum, group) => sum + (group.unknownDueCount ?? 0), 0);
  if (unknown) gaps.push(`what is due on ${count(unknown, "invoice")} is unknown.`);
  return gaps.length || result?.isComplete !== false ? gaps : ["some invoices are left out."];
}
