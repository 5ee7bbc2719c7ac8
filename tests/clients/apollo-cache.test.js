import assert from "node:assert/strict";
import { test } from "node:test";
import { InMemoryCache, gql } from "@apollo/client";
import { buildSchema, getNamedType, getNullableType, isAbstractType, isLeafType, isListType, isObjectType } from "graphql";
import { documentedCache, sdl } from "./apollo-cache.js";

const PLUG_IN = `
  type AcmeDetails { tiers: [AcmeTier!] }
  type AcmeTier { id: String, name: String }
  extend union ProviderDetails = AcmeDetails
`;
const schema = buildSchema(sdl + PLUG_IN);

/** Each field that holds objects, with each type that those can have. */
function* objectFields() {
  for (const parent of Object.values(schema.getTypeMap())) {
    if (!isObjectType(parent) || parent.name.startsWith("__")) continue;
    for (const field of Object.values(parent.getFields())) {
      const named = getNamedType(field.type);
      if (isLeafType(named)) continue;
      for (const type of isAbstractType(named) ? schema.getPossibleTypes(named) : [named]) yield { parent, field, type };
    }
  }
}

/** Writes two views of the field that share nothing, and says whether the first is still there. */
function keepsBothViews(cache, { parent, field, type }) {
  const id = parent === schema.getQueryType() ? "ROOT_QUERY" : `${parent}:1`;
  const [first] = ["one", "other"].map((name) => {
    const value = { __typename: type.name, [name]: name };
    const data = { __typename: parent.name, [field.name]: value };
    const view = { id, fragment: gql`fragment ${name}${parent.name}${field.name}${type.name} on ${parent.name} { ${field.name} { ... on ${type.name} { ${name} } } }` };
    cache.writeFragment({ ...view, data });
    return view;
  });
  return cache.readFragment(first) !== null;
}

test("the documented policies combine two views of every value without an id, a plug-in's too", (t) => {
  t.mock.method(console, "warn", () => {}); // The plain cache warns of each loss.
  const mayLackId = (type) => String(type.getFields().id?.type) !== "ID!";
  const places = [...objectFields()].filter(
    ({ field, type }) => mayLackId(type) && !isListType(getNullableType(field.type)),
  );
  const losing = (newCache) => places.filter((place) => !keepsBothViews(newCache(), place)).map(({ parent, field }) => `${parent}.${field.name}`);
  assert.deepEqual(losing(() => documentedCache()), []);
  const byDefault = losing(() => new InMemoryCache());
  for (const place of ["Invoice.billTo", "Invoice.total", "Query.totals", "Invoice.details"]) assert.ok(byDefault.includes(place), place);
});

const line = (description, money) => ({ __typename: "LineItem", description, unitPrice: { __typename: "Money", ...money } });
const writeLines = (cache, fragment, ...lineItems) =>
  cache.writeFragment({ id: "Invoice:1", fragment, data: { __typename: "Invoice", lineItems } });
const AMOUNTS = gql`fragment Amounts on Invoice { lineItems { description unitPrice { amount } } }`;
const SHOWN = gql`fragment Shown on Invoice { lineItems { description unitPrice { formatted } } }`;

test("an old amount never joins a line that has changed", () => {
  for (const changed of [[line("Support", { formatted: "$9.00" })], [line("Seats", { formatted: "$5.00" }), line("Tax", { formatted: "$1.00" })]]) {
    const cache = documentedCache();
    writeLines(cache, AMOUNTS, line("Seats", { amount: "5.00" }));
    writeLines(cache, SHOWN, ...changed);
    assert.equal(cache.readFragment({ id: "Invoice:1", fragment: AMOUNTS }), null);
    assert.deepEqual(cache.readFragment({ id: "Invoice:1", fragment: SHOWN }).lineItems, changed);
  }
});

test("a line without an id gets no amount from the line that had its place", () => {
  const cache = documentedCache();
  const fragment = gql`fragment Prices on Invoice { lineItems { unitPrice { amount } } }`;
  writeLines(cache, fragment, line("Seats", { amount: "5.00" }));
  writeLines(cache, gql`fragment Names on Invoice { lineItems { description } }`, line("Support"));
  assert.equal(cache.readFragment({ id: "Invoice:1", fragment: AMOUNTS }), null);
});

test("an amount that has changed is not shown with its old formatting", () => {
  const cache = documentedCache();
  const write = (fragment, money) =>
    cache.writeFragment({ id: "Invoice:1", fragment, data: { __typename: "Invoice", amountDue: { __typename: "Money", ...money } } });
  const fragment = gql`fragment Due on Invoice { amountDue { amount formatted } }`;
  write(fragment, { amount: "5.00", formatted: "$5.00" });
  write(gql`fragment Bare on Invoice { amountDue { amount } }`, { amount: "0.00" });
  assert.equal(cache.readFragment({ id: "Invoice:1", fragment }), null);
});

test("every type whose id is an ID is kept once, under that id", () => {
  const withId = Object.values(schema.getTypeMap()).filter((type) => isObjectType(type) && String(type.getFields().id?.type).startsWith("ID"));
  assert.ok(withId.length >= 7);
  for (const { name } of withId) assert.equal(documentedCache().identify({ __typename: name, id: "1" }), `${name}:1`);
});

test("a provider's own id does not join two invoices' values", () => {
  const cache = documentedCache();
  const fragment = gql`fragment Tiers on Invoice { details { ... on AcmeDetails { tiers { id name } } } }`;
  for (const name of ["1", "2"]) {
    const details = { __typename: "AcmeDetails", tiers: [{ __typename: "AcmeTier", id: "same", name }] };
    cache.writeFragment({ id: `Invoice:${name}`, fragment, data: { __typename: "Invoice", details } });
  }
  assert.equal(cache.readFragment({ id: "Invoice:1", fragment }).details.tiers[0].name, "1");
});

for (const [field, type, one, other] of [
  ["invoices", "Invoice", "orderBy: { field: TOTAL }", "orderBy: { field: DUE_DATE }"],
  ["invoices", "Invoice", 'filter: { search: "a" }', 'filter: { search: "b" }'],
  ["customers", "Customer", 'search: "a"', 'search: "b"'],
  ["customers", "Customer", 'sources: ["a"]', 'sources: ["b"]'],
]) {
  test(`the pages of ${field}(${one}) join, and stay apart from another list's`, () => {
    const cache = documentedCache();
    const list = (args) => gql`query ($after: String) { ${field}(${args}, after: $after) { edges { cursor node { id } } pageInfo { endCursor } } }`;
    for (const [args, id, after] of [[one, "1"], [one, "2", "1"], [other, "3"]]) {
      const edges = [{ __typename: `${type}Edge`, cursor: id, node: { __typename: type, id } }];
      cache.writeQuery({ query: list(args), variables: { after }, data: { [field]: { __typename: `${type}Connection`, edges, pageInfo: { __typename: "PageInfo", endCursor: id } } } });
    }
    const ids = (args) => cache.readQuery({ query: list(args) })[field].edges.map(({ node }) => node.id);
    assert.deepEqual([ids(one), ids(other)], [["1", "2"], ["3"]]);
  });
}
