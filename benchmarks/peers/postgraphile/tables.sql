CREATE TABLE customers (
    id integer PRIMARY KEY,
    name text,
    email text
);

-- A newer invoice has a higher id, so a page is a range of the primary key.
CREATE TABLE invoices (
    id integer PRIMARY KEY,
    customer_id integer REFERENCES customers,
    number text,
    status text NOT NULL,
    issue_date date,
    currency text NOT NULL,
    total numeric NOT NULL,
    net_total numeric,
    tax_total numeric
);
CREATE INDEX ON invoices (customer_id, id);

CREATE TABLE line_items (
    invoice_id integer REFERENCES invoices,
    position integer,
    description text,
    quantity numeric,
    tax_rate numeric,
    net_amount numeric,
    tax_amount numeric,
    gross_amount numeric,
    PRIMARY KEY (invoice_id, position)
);

CREATE TABLE payments (
    id integer PRIMARY KEY,
    customer_id integer REFERENCES customers,
    date date,
    amount numeric NOT NULL,
    currency text NOT NULL
);
CREATE INDEX ON payments (customer_id, id);
