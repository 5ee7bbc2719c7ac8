import assert from "node:assert/strict";
import { test } from "node:test";
import { compile, newEnvironment } from "./relay-support.js";

const { run, read } = compile("relay");

test("a pagination fragment gathers its pages", async () => {
  const environment = newEnvironment();
  const root = await run(environment, "documentsListQuery", {});
  const { pageInfo } = (await read(environment, "documents_list", root)).invoices;
  await run(environment, "documentsPageQuery", { first: 15, after: pageInfo.endCursor });
  const { edges } = (await read(environment, "documents_list", root)).invoices;
  assert.equal(new Set(edges.map(({ node }) => node.id)).size, 25);
});

test("a refetch by id gives the same invoice", async () => {
  const [one, other] = [newEnvironment(), newEnvironment()];
  const { node } = (await read(one, "documents_list", await run(one, "documentsListQuery", {}))).invoices.edges[4];
  const refetched = await run(other, "documentsRefetchQuery", { id: node.id });
  const invoice = await read(other, "documents_invoice", refetched.node);
  assert.ok(invoice.total.amount);
  assert.deepEqual(invoice, await read(one, "documents_invoice", node));
});

async function customersInvoices(environment) {
  const { nodes } = (await run(environment, "documentsOwnerQuery", {})).customers;
  const { id } = nodes.find(({ invoices }) => invoices.totalCount > 8);
  const root = await run(environment, "documentsCustomerQuery", { id });
  const list = async () => (await read(environment, "documents_customer", root)).customer.invoices;
  for (let pages = 1; pages < 4; pages++) {
    await run(environment, "documentsCustomerPageQuery", { id, first: 2, after: (await list()).pageInfo.endCursor });
  }
  return { id, invoices: (await list()).edges.map(({ node }) => node) };
}

test("a pagination fragment gathers a customer's invoices", async () => {
  const { id, invoices } = await customersInvoices(newEnvironment());
  assert.equal(new Set(invoices.map((invoice) => invoice.id)).size, 8);
  assert.deepEqual(new Set(invoices.map((invoice) => invoice.customer.id)), new Set([id]));
});

test("a refetch by id gives the same transaction", async () => {
  const [one, other] = [newEnvironment(), newEnvironment()];
  const [payment] = (await customersInvoices(one)).invoices.flatMap((invoice) => invoice.transactions);
  const refetched = await run(other, "documentsTransactionQuery", { id: payment.id });
  const transaction = await read(other, "documents_transaction", refetched.node);
  assert.ok(transaction.amount.amount && transaction.invoice.number);
  assert.deepEqual(transaction, await read(one, "documents_transaction", payment));
});
