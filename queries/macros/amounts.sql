-- Decimal arithmetic to 12 places. DuckDB's own product overflows at 1e14, and its quotient is a double.

CREATE OR REPLACE MACRO _product(a, b) AS list_transform(
    [{x: a::DECIMAL(38, 12), y: b::DECIMAL(38, 12)}],
    lambda f: if(
        abs(f.x::DOUBLE * f.y::DOUBLE) < 9e13,
        (f.x * f.y)::DECIMAL(38, 12),
        trunc(f.x) * f.y + f.x % 1 * trunc(f.y) + (f.x % 1 * (f.y % 1))::DECIMAL(38, 12)
    )
)[1];

-- Divides whole numbers of 1e-12, to the nearest. Beyond 9e13 those would overflow, and it settles for a double.
CREATE OR REPLACE MACRO _quotient(a, b) AS list_transform(
    [{x: a::DECIMAL(38, 12), y: nullif(b::DECIMAL(38, 12), 0)}],
    lambda f: if(
        greatest(abs(f.x), abs(f.y)) < 90_000_000_000_000,
        (((f.x * 1_000_000_000_000)::HUGEINT * 1_000_000_000_000 + (sign(f.x) * abs(f.y) * 500_000_000_000)::HUGEINT)
            // (f.y * 1_000_000_000_000)::HUGEINT)::DECIMAL(38, 0) * 0.000000000001,
        (f.x / f.y)::DECIMAL(38, 12)
    )
)[1];

-- What `size` at `price` comes to in the base asset. `kind` and `contract_size` are those of `instruments`.
CREATE OR REPLACE MACRO base_amount(kind, contract_size, price, size) AS CASE
    WHEN kind = 'spot' THEN size::DECIMAL(38, 12)
    WHEN kind = 'inverse' THEN _quotient(_product(size, contract_size), price)
    WHEN kind IS NOT NULL THEN _product(size, contract_size)
END;

-- The same in the quote currency.
CREATE OR REPLACE MACRO quote_amount(kind, contract_size, price, size) AS CASE
    WHEN kind = 'spot' THEN _product(size, price)
    WHEN kind = 'inverse' THEN _product(size, contract_size)
    WHEN kind IS NOT NULL THEN _product(_product(size, contract_size), price)
END;
