import Fastify from "fastify";
import mercurius from "mercurius";
import { address, context, resolvers, typeDefs } from "./invoices.js";

const app = Fastify();
await app.register(mercurius, {
  schema: typeDefs,
  resolvers: { ...resolvers, Node: { resolveType: resolvers.Node.__resolveType } },
  context: (request) => context(request.headers.authorization),
  jit: 1,
});
await app.listen(address);
