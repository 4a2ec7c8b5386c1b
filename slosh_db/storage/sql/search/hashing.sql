-- Vectors to sketches and bucket codes, as in slosh_db/hashing.

-- The product of one of an index's matrices with a vector.
CREATE OR REPLACE FUNCTION slosh._product(index_id integer, matrix text, input vector)
RETURNS float8[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY(
        SELECT inner_product(m.numbers, input) FROM slosh.index_vectors m
        WHERE m.index_id = _product.index_id AND m.matrix = _product.matrix
        ORDER BY m.position);
END $$;

-- `functions` are the real values behind a banded family's codes.
CREATE OR REPLACE FUNCTION slosh._sketch(
    index slosh.indexes, embedding vector,
    OUT sketch vector, OUT signature varbit, OUT functions float8[],
    OUT norm float8, OUT scale float8
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    centered vector := embedding - (
        SELECT m.numbers FROM slosh.index_vectors m
        WHERE m.index_id = index.id AND m.matrix = 'center');
BEGIN
    norm := vector_norm(centered);
    scale := 1;
    IF index.family = 'Sign' THEN
        functions := slosh._product(index.id, 'planes', centered);
        signature := binary_quantize(functions::vector);
        scale := greatest(norm, 1e-30) * pi() / cardinality(functions);
        RETURN;
    END IF;

    sketch := slosh._product(index.id, 'axes', centered)::vector;
    IF index.family = 'Oporp' THEN
        sketch := ARRAY(
            SELECT x * (norm / greatest(vector_norm(sketch), 1e-30)) FROM unnest(sketch::real[]) x
        )::vector;
    END IF;
    IF index.family <> 'KMeans' THEN
        functions := slosh._product(index.id, 'planes', sketch);
    END IF;
END $$;

-- A banded family's buckets, cheapest first: in each table its own, and those reached by moving
-- any of the `uncertain` least certain functions to the next cell.
CREATE OR REPLACE FUNCTION slosh._banded_probes(
    index slosh.indexes, functions float8[], uncertain integer,
    OUT codes bigint[], OUT costs float8[]
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    length integer := index.settings -> 'code_length';
    width float8 := index.settings -> 'width';
    offsets jsonb := index.settings -> 'offsets';
    multipliers jsonb := index.settings -> 'multipliers';
    code bigint;
    moves bigint[];
    margins float8[];
    table_codes bigint[];
    table_costs float8[];
BEGIN
    FOR t IN 0..(index.settings -> 'tables')::integer - 1 LOOP
        SELECT (t::bigint << {TABLE_SHIFT}) + sum(cell * multiplier)::bigint,
               array_agg(step * multiplier ORDER BY margin, j),
               array_agg(margin ORDER BY margin, j)
        INTO code, moves, margins
        FROM generate_series(0, length - 1) j,
        LATERAL (
            SELECT functions[t * length + j + 1], (multipliers -> j)::bigint
        ) AS f (value, multiplier),
        LATERAL (
            SELECT (value > 0)::integer, 1 - 2 * (value > 0)::integer, abs(value)
            WHERE width IS NULL
            UNION ALL
            SELECT floor(x)::integer, CASE WHEN x - floor(x) < 0.5 THEN -1 ELSE 1 END,
                   abs(x - round(x)) * width
            FROM greatest(-{FARTHEST_CELL}, least(
                {FARTHEST_CELL}, (value + (offsets -> (t * length + j))::float8) / width)) x
            WHERE width IS NOT NULL
        ) AS cells (cell, step, margin);

        table_codes := ARRAY[code];
        table_costs := '{0}';
        FOR j IN 1..least(uncertain, length) LOOP
            table_codes := table_codes || ARRAY(SELECT unnest(table_codes) + moves[j]);
            table_costs := table_costs || ARRAY(SELECT unnest(table_costs) + margins[j] ^ 2);
        END LOOP;
        codes := codes || table_codes;
        costs := costs || table_costs;
    END LOOP;
    SELECT array_agg(p.code), array_agg(p.cost) INTO codes, costs
    FROM (SELECT unnest(codes), unnest(costs) ORDER BY 2) AS p (code, cost);
END $$;

-- The `wanted` cheapest buckets of any family, in order.
CREATE OR REPLACE FUNCTION slosh._probes(
    index slosh.indexes, sketch vector, functions float8[], wanted integer,
    OUT codes bigint[], OUT costs float8[]
) LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF index.family <> 'KMeans' THEN
        SELECT p.codes[:wanted], p.costs[:wanted] INTO codes, costs
        FROM slosh._banded_probes(
            index, functions,
            CASE WHEN wanted > (index.settings -> 'tables')::integer THEN {UNCERTAIN_BITS} ELSE 0 END) p;
        RETURN;
    END IF;
    SELECT array_agg(code), array_agg(square) INTO codes, costs
    FROM (
        SELECT m.position, vector_l2_squared_distance(m.numbers, sketch)
        FROM slosh.index_vectors m
        WHERE m.index_id = index.id AND m.matrix = 'centroids'
        ORDER BY 2, 1 LIMIT wanted
    ) AS nearest (code, square);
    costs := ARRAY(SELECT unnest(costs) - costs[1]);
END $$;

CREATE OR REPLACE FUNCTION slosh._add_bucket_rows(index_id integer, key text, embedding vector)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    writer bigint := pg_current_xact_id()::text;
    index slosh.indexes;
    hashed record;
    code bigint;
BEGIN
    SELECT * INTO index FROM slosh.indexes i WHERE i.id = index_id;
    IF index.family = 'Postings' THEN
        PERFORM slosh._write_postings(
            index.id, ARRAY[key], ARRAY[embedding], slosh._index_row(index.id, 'radii'), writer);
        RETURN;
    END IF;
    hashed := slosh._sketch(index, embedding);
    FOREACH code IN ARRAY (slosh._probes(
        index, hashed.sketch, hashed.functions,
        coalesce((index.settings -> 'tables')::integer, 1))).codes
    LOOP
        INSERT INTO slosh.buckets (key, index_id, code, written, sketch, signature)
        VALUES (key, index.id, code, writer, hashed.sketch, hashed.signature);
    END LOOP;
END $$;

-- Every k-means bucket that can hold a sketch within `radius`: its bisector with the bucket
-- `own_bucket`, the query's own, is no farther. The last term allows for float32 near ties.
CREATE OR REPLACE FUNCTION slosh._buckets_within(
    index_id integer, sketch vector, own_bucket bigint, radius float8
) RETURNS bigint[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    centroid vector := (
        SELECT m.numbers FROM slosh.index_vectors m
        WHERE m.index_id = _buckets_within.index_id AND m.matrix = 'centroids'
          AND m.position = own_bucket);
    to_own float8 := vector_l2_squared_distance(centroid, sketch);
BEGIN
    RETURN ARRAY(
        SELECT m.position FROM slosh.index_vectors m
        WHERE m.index_id = _buckets_within.index_id AND m.matrix = 'centroids'
          AND vector_l2_squared_distance(m.numbers, sketch) - to_own
              <= 2 * (m.numbers <-> centroid) * radius
                 + {CENTROID_TIE} * ((m.numbers <-> sketch) + radius) ^ 2);
END $$;

-- See slosh_db/hashing/params.py.
CREATE OR REPLACE FUNCTION slosh._search_params(
    calibration jsonb, k integer, recall float8, filtered boolean,
    OUT probes integer, OUT shortlist integer,
    OUT probe_ratio float8, OUT second_pass_ratio float8, OUT sketch_ratio float8,
    OUT median_radius float8, OUT exact boolean
) LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    level integer := CASE WHEN k <= 3 THEN 1 WHEN k <= 30 THEN 10 ELSE 100 END;
    more float8 := greatest(1, k::float8 / level) * CASE WHEN filtered THEN {FILTER_WIDENING}::float8 ELSE 1 END;
    params jsonb := jsonb_path_query_first(
        calibration, 'strict $[*] ? (@.k == $k && @.recall >= $recall)',
        jsonb_build_object('k', level, 'recall', recall));
BEGIN
    probes := ceil((params ->> 'probes')::float8 * sqrt(more));
    shortlist := ceil((params ->> 'shortlist')::float8 * more);
    probe_ratio := params ->> 'probe_ratio';
    second_pass_ratio := params ->> 'second_pass_ratio';
    sketch_ratio := params ->> 'sketch_ratio';
    median_radius := params ->> 'median_radius';
    exact := probe_ratio IS NULL;
END $$;
