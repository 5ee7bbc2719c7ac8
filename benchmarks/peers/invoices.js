// What the three peers share: the schema, a DataLoader over a cache of mapped invoices, and auth.
import { createHash, timingSafeEqual } from "node:crypto";
import DataLoader from "dataloader";
import { LRUCache } from "lru-cache";
import { Pool } from "undici";

const { PORT, PROVIDER_URL, API_KEY, TTL_SECONDS, MAX_CONCURRENCY } = process.env;
export const address = { host: "127.0.0.1", port: Number(PORT) };

export const typeDefs = `
  interface Node { id: ID! }
  enum InvoiceKind { INVOICE CORRECTION }
  enum InvoiceStatus { PENDING ISSUED FAILED UNKNOWN }
  type Money { amount: String!, currency: String! }
  type Customer { name: String, email: String }
  type LineItem {
    description: String, quantity: String, taxRate: String
    netAmount: Money, taxAmount: Money, grossAmount: Money
  }
  type Invoice implements Node {
    id: ID!, number: String, kind: InvoiceKind!, status: InvoiceStatus!, issueDate: String, issuedAt: String
    total: Money!, netTotal: Money, taxTotal: Money, customer: Customer, lineItems: [LineItem!]
  }
  type Query { nodes(ids: [ID!]!): [Node]! }
`;

export const resolvers = {
  Query: { nodes: (_, { ids }, { invoices }) => invoices.loadMany(ids) },
  Node: { __resolveType: () => "Invoice" },
};

const digest = (text = "") => createHash("sha256").update(text).digest();
const expected = digest(`Bearer ${API_KEY}`);

export function context(authorization) {
  if (!timingSafeEqual(digest(authorization), expected)) throw new Error("Unauthenticated");
  return { invoices: new DataLoader((ids) => Promise.all(ids.map(load))) };
}

const provider = new URL(PROVIDER_URL);
const pool = new Pool(provider.origin, { connections: Number(MAX_CONCURRENCY) });
const cache = Number(TTL_SECONDS) ? new LRUCache({ max: 10_000, ttl: TTL_SECONDS * 1000 }) : null;
const inFlight = new Map();

function load(id) {
  const known = cache?.get(id) ?? inFlight.get(id);
  if (known) return known;
  const reading = read(id).finally(() => inFlight.delete(id));
  inFlight.set(id, reading);
  return reading;
}

async function read(id) {
  const nativeId = Buffer.from(id, "base64url").toString().split(":")[2];
  const { statusCode, body } = await pool.request({
    method: "GET",
    path: `${provider.pathname}/invoices/${encodeURIComponent(nativeId)}?include=customer`,
    headers: { authorization: "Bearer made-up", accept: "application/json" },
  });
  if (statusCode !== 200) throw new Error(`HTTP ${statusCode}`);
  const invoice = map(id, await body.json());
  cache?.set(id, invoice);
  return invoice;
}

const STATUSES = { issued: "ISSUED", pending: "PENDING", error: "FAILED" };
const DIGITS = { JPY: 0, KWD: 3 };

function money(minor, currency) {
  if (minor == null) return null;
  const digits = DIGITS[currency] ?? 2;
  const text = String(Math.abs(minor)).padStart(digits + 1, "0");
  const unsigned = digits ? `${text.slice(0, -digits)}.${text.slice(-digits)}` : text;
  return { amount: minor < 0 ? `-${unsigned}` : unsigned, currency };
}

function map(id, sent) {
  const currency = sent.currency.toUpperCase();
  const issuedAt = sent.issued_at && new Date(sent.issued_at).toISOString().replace(".000", "");
  return {
    id,
    number: sent.number,
    kind: sent.type.toUpperCase(),
    status: STATUSES[sent.status] ?? "UNKNOWN",
    issueDate: issuedAt && issuedAt.slice(0, 10),
    issuedAt,
    total: money(sent.total, currency),
    netTotal: money(sent.net_total, currency),
    taxTotal: money(sent.tax_total, currency),
    customer: sent.customer,
    lineItems: sent.line_items.map((line) => ({
      description: line.name,
      quantity: String(line.quantity),
      taxRate: String(line.tax_rate),
      netAmount: money(line.net_amount, currency),
      taxAmount: money(line.tax_amount, currency),
      grossAmount: money(line.amount, currency),
    })),
  };
}
