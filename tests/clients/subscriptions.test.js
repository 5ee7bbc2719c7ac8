import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { createClient as createSseClient } from "graphql-sse";
import { createClient as createWsClient } from "graphql-ws";
import WebSocket from "ws";
import { url } from "./support.js";

const clients = {
  "graphql-ws": () => createWsClient({ url: url.replace("http", "ws"), webSocketImpl: WebSocket }),
  "graphql-sse": () => createSseClient({ url }),
};

describe("the demo's payments are heard", { concurrency: true }, () => {
  for (const [name, connect] of Object.entries(clients)) {
    test(name, async () => {
      const client = connect();
      const events = client.iterate({ query: "subscription { invoiceChanged { paymentStatus } }" });
      assert.deepEqual((await events.next()).value, { data: { invoiceChanged: { paymentStatus: "PAID" } } });
      await events.return();
      await client.dispose();
    });
  }
});
