// Apollo Client's cache, made by the very code of docs/clients.md.
import { InMemoryCache } from "@apollo/client";
import { fromManual, readProjectFile } from "./support.js";

export const sdl = readProjectFile("schema.graphql");
export const documentedCache = fromManual("clients.md", "function", "newCache", { InMemoryCache });
