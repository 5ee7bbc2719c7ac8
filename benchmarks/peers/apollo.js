import { ApolloServer } from "@apollo/server";
import { ApolloServerPluginCacheControlDisabled } from "@apollo/server/plugin/disabled";
import { startStandaloneServer } from "@apollo/server/standalone";
import { address, context, resolvers, typeDefs } from "./invoices.js";

// The cache-control plugin wraps every field, and nothing here uses it.
const server = new ApolloServer({ typeDefs, resolvers, plugins: [ApolloServerPluginCacheControlDisabled()] });
await startStandaloneServer(server, {
  listen: address,
  context: async ({ req }) => context(req.headers.authorization),
});
