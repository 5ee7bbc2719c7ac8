import type { ResultOf, VariablesOf } from "@graphql-typed-document-node/core";
import { graphql } from "../generated/codegen";

const Invoices = graphql(`
  query Invoices($filter: InvoiceFilter) {
    invoices(filter: $filter) {
      nodes {
        issueDate
        fetchedAt
        raw
        total { amount minorUnits }
        details { __typename ... on TamioDetails { totals { interest { amount } } } }
      }
    }
  }
`);

export const variables: VariablesOf<typeof Invoices> = { filter: { issuedFrom: "2026-01-01" } };

export function cells({ invoices }: ResultOf<typeof Invoices>): (string | null | undefined)[] {
  const { issueDate, fetchedAt, total, details } = invoices.nodes[0];
  // @ts-expect-error An amount is text, so arithmetic on it does not compile.
  total.amount * 2;
  const interest = details?.__typename === "TamioDetails" ? details.totals?.interest?.amount : null;
  return [issueDate, fetchedAt, total.amount, total.minorUnits, interest];
}
