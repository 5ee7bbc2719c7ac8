import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { cpSync, mkdirSync, readFileSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { test } from "node:test";
import Relay from "relay-runtime";
import { url } from "./support.js";

// relay-compiler wants the schema and its output below its own folder.
const folder = "generated/relay";
rmSync(folder, { recursive: true, force: true });
mkdirSync(folder, { recursive: true });
cpSync("relay", folder, { recursive: true });
cpSync("../../schema.graphql", `${folder}/schema.graphql`);
execFileSync("npx", ["--no", "relay-compiler"], { cwd: folder, stdio: "inherit" });

// Its imports leave the extension out, for a bundler to find.
for (const name of readdirSync(`${folder}/__generated__`)) {
  const path = `${folder}/__generated__/${name}`;
  writeFileSync(path, readFileSync(path, "utf8").replaceAll(".graphql';", ".graphql.js';"));
}

const compiled = async (name) => (await import(`./${folder}/__generated__/${name}.graphql.js`)).default;

function newEnvironment() {
  const send = async ({ text }, variables) => {
    const body = JSON.stringify({ query: text, variables });
    return (await fetch(url, { method: "POST", headers: { "content-type": "application/json" }, body })).json();
  };
  return new Relay.Environment({ network: Relay.Network.create(send) });
}

const run = async (environment, name, variables) =>
  Relay.fetchQuery(environment, await compiled(name), variables).toPromise();

const read = async (environment, name, reference) =>
  environment.lookup(Relay.getSelector(await compiled(name), reference)).data;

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
