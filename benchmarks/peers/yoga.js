import { createServer } from "node:http";
import { createSchema, createYoga } from "graphql-yoga";
import { address, context, resolvers, typeDefs } from "./invoices.js";

const yoga = createYoga({
  schema: createSchema({ typeDefs, resolvers }),
  context: ({ req }) => context(req.headers.authorization),
  graphiql: false,
  logging: false,
});
createServer(yoga).listen(address);
