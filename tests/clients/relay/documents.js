// Read by relay-compiler, and never run.
graphql`
  query documentsListQuery {
    ...documents_list
  }
`;

graphql`
  fragment documents_list on Query
  @refetchable(queryName: "documentsPageQuery")
  @argumentDefinitions(first: { type: "Int", defaultValue: 10 }, after: { type: "String" }) {
    invoices(first: $first, after: $after) @connection(key: "documents_invoices") {
      edges {
        node {
          id
          ...documents_invoice
        }
      }
    }
  }
`;

graphql`
  fragment documents_invoice on Invoice @refetchable(queryName: "documentsRefetchQuery") {
    number
    total { amount }
    customer { name }
    lineItems { description }
  }
`;
