// Building the page. Text always becomes a text node, so a provider's text cannot become markup.

export const find = (selector) => document.querySelector(selector);

/** As in el("p.hint", "text") or el("a", { href }, "text"). A null or false child is left out. */
export function el(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  if (children[0]?.constructor === Object) Object.assign(element, children.shift());
  element.append(...children.flat().filter((child) => child != null && child !== false));
  return element;
}

/** The gateway adds and formats all money. Only a bar's length is worked out in floats. */
export const lengthOf = (money) => Math.max(0, Number(money?.amount ?? 0));

export function bar(money, longest, kind = "bar") {
  const element = el(`span.${kind}`);
  element.style.setProperty("--length", `${(100 * lengthOf(money)) / (longest || 1)}%`);
  return element;
}

export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

export const daysAgo = (days) => new Date(Date.now() - days * 86_400_000).toISOString().slice(0, 10);

/** A date is the same day in every time zone. */
export function showDate(date, options = { dateStyle: "medium" }) {
  return date ? new Date(date).toLocaleDateString("en", { ...options, timeZone: "UTC" }) : "–";
}

export function badge({ kind, status, paymentStatus, isOverdue }) {
  let state = isOverdue ? "OVERDUE" : paymentStatus;
  if (kind === "CORRECTION") state = kind;
  if (status !== "ISSUED") state = status;
  const name = (state ?? "UNKNOWN").toLowerCase();
  return el(`span.badge.${name}`, name === "partially_paid" ? "part paid" : name);
}
