import assert from "node:assert/strict";
import { test } from "node:test";
import { auditServer } from "graphql-http";
import { url } from "./support.js";

test("every check of the graphql-http audit passes", async () => {
  const results = await auditServer({ url });
  const failed = results.filter(({ status }) => status !== "ok");
  assert.deepEqual(failed.map(({ name, reason }) => `${name}: ${reason}`), []);
  assert.equal(results.length, 61);
});
