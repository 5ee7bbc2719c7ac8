// The invoices that change while the page is open.

import { subscribe } from "./api.js";
import { badge, el, find } from "./dom.js";
import { invoiceButton } from "./invoice.js";
import { link, report } from "./panel.js";

const CHANGES = `subscription Changes {
  invoiceChanged {
    id number kind direction status paymentStatus isOverdue
    customer { name }
    total { formatted }
  }
}`;

const KEPT = 5;

/** Calls `onChange` whenever the other panels may be out of date. */
export function followChanges(onChange) {
  const root = find("#live");
  let wasLost = false;
  link(root, CHANGES);
  subscribe(CHANGES, {
    onConnected() {
      root.classList.add("connected");
      report(root, {});
      if (wasLost) onChange();
    },
    onLost() {
      wasLost = true;
      root.classList.remove("connected");
      report(root, { errors: [{ message: "Not connected. Trying again…" }] });
    },
    onResult(answer) {
      report(root, answer);
      if (answer.data) add(root.querySelector(".content"), answer.data.invoiceChanged);
      onChange();
    },
  });
}

function add(list, invoice) {
  const button = invoiceButton(invoice, "live");
  const who = invoice.direction === "PAYABLE" ? "From a supplier" : invoice.customer?.name;
  document.getElementById(button.id)?.closest("li").remove();
  const name = el("span", button, el("small", el("bdi", who)));
  list.prepend(el("li", name, badge(invoice), el("span.amount", invoice.total.formatted)));
  list.children[KEPT]?.remove();
}
