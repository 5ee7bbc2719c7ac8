import assert from "node:assert/strict";
import { webcrypto } from "node:crypto";
import { test } from "node:test";
import { Client, cacheExchange, fetchExchange } from "@urql/core";
import { persistedExchange } from "@urql/exchange-persisted";
import { eventually, url, watching } from "./support.js";

test("a query, with urql's defaults", async () => {
  const client = new Client({ url, exchanges: [cacheExchange, fetchExchange] });
  const { data, error } = await client.query("query($n: Int!) { invoices(first: $n) { nodes { id } } }", { n: 7 });
  assert.deepEqual([error, data.invoices.nodes.length], [undefined, 7]);
});

test("an error keeps its code", async () => {
  const { error } = await new Client({ url, exchanges: [fetchExchange] }).query("{ nope }");
  assert.equal(error.graphQLErrors[0].extensions.code, "GRAPHQL_VALIDATION_FAILED");
});

test("persisted queries", async () => {
  const seen = [];
  const generateHash = async (text) =>
    Buffer.from(await webcrypto.subtle.digest("SHA-256", Buffer.from(text))).toString("hex");
  const client = new Client({ url, fetch: watching(seen), exchanges: [persistedExchange({ generateHash }), fetchExchange] });
  for (const _ of [1, 2]) {
    assert.equal((await client.query("query FromUrql { sources { name } }")).data.sources.length, 7);
  }
  assert.equal(seen.length, 3);
});

test("@defer merges to the plain answer", async () => {
  const client = new Client({ url, exchanges: [fetchExchange] });
  const document = (directive) =>
    `{ invoice(source: "alguna", nativeId: "inv_000001") { number ... ${directive} { customer { name } } } }`;
  const results = [];
  client.query(document("@defer")).subscribe((result) => results.push(result));
  const last = await eventually(() => results.find(({ hasNext }) => !hasNext));
  assert.deepEqual(results[0].data, { invoice: { number: "ALG-00001" } });
  assert.deepEqual(last.data, (await client.query(document(""))).data);
});
