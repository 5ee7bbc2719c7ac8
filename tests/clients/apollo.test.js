import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { ApolloClient, ApolloLink, HttpLink, InMemoryCache, gql } from "@apollo/client";
import { Defer20220824Handler, GraphQL17Alpha9Handler } from "@apollo/client/incremental";
import { BatchHttpLink } from "@apollo/client/link/batch-http";
import { PersistedQueryLink } from "@apollo/client/link/persisted-queries";
import { tap } from "rxjs";
import { documentedCache } from "./apollo-cache.js";
import { eventually, url, watching } from "./support.js";

function newClient(options = {}) {
  return new ApolloClient({ link: new HttpLink({ uri: url }), cache: documentedCache(), ...options });
}

// The demo pays and adds recent invoices as it runs, so these tests keep to older ones.
const BEFORE = new Date(Date.now() - 60 * 86_400_000).toISOString().slice(0, 10);

const LIST = gql`
  query List($after: String) {
    invoices(first: 40, after: $after, filter: { issuedTo: "${BEFORE}" }) {
      edges { node { id source { name } total { amount } customer { id name } lineItems { description } } }
      pageInfo { hasNextPage endCursor }
    }
  }
`;

test("the normalised cache keeps the sources apart", async () => {
  const client = newClient();
  const { data: direct } = await client.query({ query: LIST, fetchPolicy: "no-cache" });
  await client.query({ query: LIST });
  const nodes = ({ invoices }) => invoices.edges.map(({ node }) => node);
  assert.deepEqual(nodes(client.readQuery({ query: LIST })), nodes(direct));
  // The demo's EasyTools and Tamio use the same native ids.
  assert.equal(Object.keys(client.extract()).filter((key) => key.startsWith("Invoice:")).length, 40);
  assert.equal(new Set(nodes(direct).map(({ source }) => source.name)).size, 7);
});

test("fetchMore appends the next page", async () => {
  const watched = newClient().watchQuery({ query: LIST });
  let latest;
  const subscription = watched.subscribe(({ data }) => (latest = data?.invoices));
  const { pageInfo } = await eventually(() => latest);
  await watched.fetchMore({ variables: { after: pageInfo.endCursor } });
  await eventually(() => latest.edges.length === 80);
  assert.equal(new Set(latest.edges.map(({ node }) => node.id)).size, 80);
  subscription.unsubscribe();
});

test("a persisted query is registered once and then sent by its hash", async () => {
  const seen = [];
  const sha256 = (text) => createHash("sha256").update(text).digest("hex");
  const http = new HttpLink({ uri: url, fetch: watching(seen) });
  const client = newClient({ link: new PersistedQueryLink({ sha256, useGETForHashedQueries: true }).concat(http) });
  const query = gql`query Sources${Date.now()} { sources { name } }`;
  for (const _ of [1, 2]) {
    assert.equal((await client.query({ query, fetchPolicy: "no-cache" })).data.sources.length, 7);
  }
  assert.deepEqual(seen.map(({ method }) => method), ["GET", "POST", "GET"]);
});

test("batching sends one request", async () => {
  const seen = [];
  const client = newClient({ link: new BatchHttpLink({ uri: url, fetch: watching(seen) }) });
  const query = gql`query One($id: String!) { invoice(source: "hyfin", nativeId: $id) { id number } }`;
  const answers = await Promise.all(["I1001", "I1002"].map((id) => client.query({ query, variables: { id } })));
  assert.deepEqual(answers.map(({ data }) => data.invoice.number), ["5001", "5002"]);
  assert.equal(seen.length, 1);
});

for (const Handler of [Defer20220824Handler, GraphQL17Alpha9Handler]) {
  test(`@defer with ${Handler.name} merges to the plain answer`, async () => {
    const document = (directive) => gql`{
      invoices(first: 3, filter: { sources: ["alguna"], issuedTo: "${BEFORE}", status: [ISSUED] }) {
        nodes { id customer { id } ... ${directive} { customer { id name } transactions { id status } } }
      }
    }`;
    const cache = new InMemoryCache();
    const results = [];
    const subscription = newClient({ cache, incrementalHandler: new Handler() })
      .watchQuery({ query: document("@defer") })
      .subscribe((result) => results.push(result));
    const last = await eventually(() => results.find(({ loading }) => !loading));
    subscription.unsubscribe();
    assert.ok(results.some(({ dataState }) => dataState === "streaming"));
    assert.deepEqual(last.data, (await newClient().query({ query: document(""), fetchPolicy: "no-cache" })).data);
  });
}

test("two views of values without an id stay in the cache side by side", async () => {
  const seen = [];
  const client = newClient({ link: new HttpLink({ uri: url, fetch: watching(seen) }) });
  const view = (fields) => gql`{ invoice(source: "tamio", nativeId: ${JSON.stringify(nativeId)}) { id ${fields} } }`;
  const { data } = await newClient().query({
    query: gql`{ invoices(first: 1, filter: { sources: ["tamio"], issuedTo: "${BEFORE}" }) { nodes { id nativeId } } }`,
  });
  const { nativeId } = data.invoices.nodes[0];
  const views = [
    view("billTo { name address { city } } lineItems { id description unitPrice { amount } }"),
    view("billTo { email address { country } } lineItems { id quantity unitPrice { formatted } }"),
  ];
  const ask = async () => [(await client.query({ query: views[0] })).data, (await client.query({ query: views[1] })).data];
  const answers = await ask();
  assert.ok(answers[0].invoice.billTo.name && answers[1].invoice.lineItems[0].unitPrice.formatted);
  assert.deepEqual(await ask(), answers);
  assert.equal(seen.length, 2);
});

test("2022-format fragments that overlap arrive whole, each under its label", async () => {
  const query = gql`{
    invoice(source: "alguna", nativeId: "inv_000001") {
      id customer { name }
      ... @defer(label: "a") { id customer { email } }
      ... @defer(label: "b") { number }
      ... @defer(label: "c") { number }
    }
  }`;
  const parts = [];
  const noting = new ApolloLink((operation, forward) =>
    forward(operation).pipe(tap((payload) => parts.push(...structuredClone(payload.incremental ?? [])))));
  const client = newClient({ link: noting.concat(new HttpLink({ uri: url })), incrementalHandler: new Defer20220824Handler() });
  const results = [];
  const subscription = client.watchQuery({ query }).subscribe((result) => results.push(result));
  const { data } = await eventually(() => results.find(({ loading }) => !loading));
  subscription.unsubscribe();
  const { __typename, id, number, customer } = data.invoice;
  assert.ok(number && customer.name && customer.email);
  assert.deepEqual(parts.sort((x, y) => x.label.localeCompare(y.label)), [
    { label: "a", path: ["invoice"], data: { __typename, id, customer: { __typename: "Customer", email: customer.email } } },
    { label: "b", path: ["invoice"], data: { __typename, number } },
    { label: "c", path: ["invoice"], data: { __typename, number } },
  ]);
});
