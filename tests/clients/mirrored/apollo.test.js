// The manual's recipes and every connection, on the manual's cache.
import assert from "node:assert/strict";
import { test } from "node:test";
import { ApolloClient, HttpLink, gql } from "@apollo/client";
import { buildSchema, getNamedType } from "graphql";
import { documentedCache, sdl } from "../apollo-cache.js";
import { eventually, given, readProjectFile, url } from "../support.js";

const newClient = () => new ApolloClient({ link: new HttpLink({ uri: url }), cache: documentedCache() });
const direct = async (query, variables) => (await newClient().query({ query, variables, fetchPolicy: "no-cache" })).data;

const RECIPES = [...readProjectFile("docs/recipes.md").matchAll(/^```graphql\n(.*?)^```/gms)].map((match) => match[1]);
const SHAPES = { nodes: (text) => text, edges: (text) => text.replace(/nodes (\{.*\})$/gm, "edges { node $1 }") };
const rows = (connection) => connection.nodes ?? connection.edges.map(({ node }) => node);
const only = (data) => Object.values(data)[0];
/** Cursors and links are encrypted anew for each response. */
const comparable = (data) => JSON.parse(JSON.stringify(data, (key, value) => (/cursor$|^url$|^expiresAt$/i.test(key) ? undefined : value)));

/** Checks that two calls of fetchMore give the rows of three pages. */
async function assertGrows(query, variables, connectionIn) {
  const expected = [];
  let last;
  for (let page = 0; page < 3 && last?.hasNextPage !== false; page++) {
    const connection = connectionIn(await direct(query, { ...variables, after: last?.endCursor }));
    expected.push(rows(connection));
    last = connection.pageInfo;
  }
  assert.ok(expected.length > 1, "it needs a second page");

  const watched = newClient().watchQuery({ query, variables });
  let latest;
  const subscription = watched.subscribe(({ data }) => (latest = data ? connectionIn(data) : latest));
  await eventually(() => latest);
  for (let pages = 2; pages <= expected.length; pages++) {
    await watched.fetchMore({ variables: { after: latest.pageInfo.endCursor } });
    await eventually(() => rows(latest).length === expected.slice(0, pages).flat().length);
  }
  subscription.unsubscribe();
  assert.deepEqual([rows(latest), latest.pageInfo.hasNextPage], [expected.flat(), last.hasNextPage]);
}

for (const [shape, reshape] of Object.entries(SHAPES)) {
  test(`with ${shape}, all recipes share one cache and give what the gateway gives`, async () => {
    const client = newClient();
    const queries = RECIPES.map((text) => gql(reshape(text)));
    assert.ok(queries.length >= 10);
    for (const query of queries) await client.query({ query, variables: given.variables });
    for (const query of queries) {
      const cached = client.readQuery({ query, variables: given.variables });
      assert.deepEqual(comparable(cached), comparable(await direct(query, given.variables)));
    }
  });

  test(`with ${shape}, the table recipe goes forward and back a page at a time`, async () => {
    const client = newClient();
    const query = gql(reshape(RECIPES.find((text) => text.includes("query Table"))));
    async function show(variables) {
      const { invoices } = (await client.query({ query, variables })).data;
      assert.deepEqual(comparable(invoices), comparable((await direct(query, variables)).invoices));
      return invoices;
    }
    const first = await show({});
    const second = await show({ after: first.pageInfo.endCursor });
    assert.notDeepEqual(rows(second), rows(first));
    assert.deepEqual(rows(await show({ last: 20, before: second.pageInfo.startCursor })), rows(first));
    assert.deepEqual(rows(await show({})), rows(first));
    await show({ last: 20 });
  });

  for (const text of RECIPES.filter((one) => one.includes("pageInfo") && !one.includes("$before"))) {
    test(`with ${shape}, fetchMore extends the recipe ${text.match(/query (\w+)/)[1]}`, () =>
      assertGrows(gql(reshape(text).replace(/first: \d+/, "first: 1")), { email: given.variables.email }, only));
  }

  const schema = buildSchema(sdl);
  for (const parent of Object.values(schema.getTypeMap())) {
    for (const field of Object.values(parent.getFields?.() ?? {})) {
      if (!getNamedType(field.type).name.endsWith("Connection")) continue;
      test(`with ${shape}, fetchMore extends ${parent}.${field.name}`, () => {
        const list = reshape(`${field.name}(first: 1, after: $after) { pageInfo { hasNextPage endCursor }\n nodes { id }\n }`);
        const [selection, connectionIn] = {
          Query: [list, only],
          Customer: [`customer(id: "${given.customer}") { id ${list} }`, (data) => data.customer[field.name]],
        }[parent.name];
        return assertGrows(gql(`query ($after: String) { ${selection} }`), {}, connectionIn);
      });
    }
  }
}
