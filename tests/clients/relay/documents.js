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

graphql`
  query documentsOwnerQuery {
    customers(first: 50, sources: ["hyfin"]) {
      nodes {
        id
        invoices { totalCount }
      }
    }
  }
`;

graphql`
  query documentsCustomerQuery($id: ID!, $first: Int = 2, $after: String) {
    ...documents_customer @arguments(id: $id, first: $first, after: $after)
  }
`;

graphql`
  fragment documents_customer on Query
  @refetchable(queryName: "documentsCustomerPageQuery")
  @argumentDefinitions(id: { type: "ID!" }, first: { type: "Int" }, after: { type: "String" }) {
    customer(id: $id) {
      invoices(first: $first, after: $after) @connection(key: "documents_customer_invoices") {
        edges {
          node {
            id
            customer { id }
            transactions {
              id
              ...documents_transaction
            }
          }
        }
      }
    }
  }
`;

graphql`
  fragment documents_transaction on Transaction @refetchable(queryName: "documentsTransactionQuery") {
    date
    amount { amount }
    invoice { number }
  }
`;
