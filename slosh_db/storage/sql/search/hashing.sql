-- Vectors to sketches and bucket codes, as in slosh_db/hashing.

CREATE OR REPLACE FUNCTION slosh._index_row(index_id integer, matrix text)
RETURNS vector LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN (
        SELECT m.numbers FROM slosh.index_vectors m
        WHERE m.index_id = index_id AND m.matrix = matrix);
END $$;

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
    centered vector := embedding - slosh._index_row(index.id, 'center');
BEGIN
    norm := vector_norm(centered);
    scale := 1;
    IF index.family = 'KMeans' THEN
        sketch := slosh._product(index.id, 'axes', centered)::vector;
        RETURN;
    ELSIF index.family = 'Sign' THEN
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
    functions := slosh._product(index.id, 'planes', sketch);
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

-- The centroids of these groups of a k-means index, with their codes. The groups' own
-- centroids are the one row of the matrix 'groups'.
CREATE OR REPLACE FUNCTION slosh._centroids(live integer, matrix text, places integer[])
RETURNS TABLE (code bigint, centroid vector) LANGUAGE sql STABLE AS $$
    SELECT generate_series(
               m.position * {GROUP_CODES}::bigint, m.position * {GROUP_CODES}::bigint + cardinality(m.members) - 1),
           unnest(m.members)
    FROM slosh.index_vectors m WHERE m.index_id = live AND m.matrix = $2 AND m.position = ANY (places)
$$;

-- The `probes` cheapest buckets of any family, and the cost of the next. A k-means index looks into
-- its `groups` nearest groups. There the cost of a bucket is how much farther its centroid is than the
-- nearest one, whose squared distance is `base`. The cost of a group is the same among groups.
CREATE OR REPLACE FUNCTION slosh._cheapest_buckets(
    index slosh.indexes, sketch vector, functions float8[], groups integer, probes integer,
    OUT codes bigint[], OUT next_cost float8, OUT next_group_cost float8, OUT base float8
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    nearest integer[];
BEGIN
    IF index.family <> 'KMeans' THEN
        SELECT p.codes[:probes], p.costs[probes + 1] INTO codes, next_cost
        FROM slosh._banded_probes(
            index, functions,
            CASE WHEN probes > (index.settings -> 'tables')::integer THEN {UNCERTAIN_BITS} ELSE 0 END) p;
        RETURN;
    END IF;
    SELECT (array_agg(code))[:groups], (array_agg(square))[groups + 1] - (array_agg(square))[1]
    INTO nearest, next_group_cost
    FROM (
        SELECT code, vector_l2_squared_distance(centroid, sketch)
        FROM slosh._centroids(index.id, 'groups', '{0}') ORDER BY 2 LIMIT groups + 1
    ) AS t (code, square);
    SELECT (array_agg(code))[:probes], (array_agg(square))[probes + 1] - (array_agg(square))[1], (array_agg(square))[1]
    INTO codes, next_cost, base
    FROM (
        SELECT code, vector_l2_squared_distance(centroid, sketch)
        FROM slosh._centroids(index.id, 'centroids', nearest) ORDER BY 2 LIMIT probes + 1
    ) AS t (code, square);
END $$;

-- The buckets that cost at most `most`, in groups that cost at most `most_for_groups`. NULL if
-- multi-probe, which lists only the nearest buckets, runs out.
CREATE OR REPLACE FUNCTION slosh._buckets_up_to(
    index slosh.indexes, sketch vector, functions float8[], base float8, most float8, most_for_groups float8
) RETURNS bigint[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    live integer := index.id;
    groups integer[];
    listed record;
BEGIN
    IF index.family <> 'KMeans' THEN
        listed := slosh._banded_probes(index, functions, {UNCERTAIN_BITS});
        RETURN CASE WHEN listed.costs[cardinality(listed.costs) / 2 + 1] > most
            THEN listed.codes[:width_bucket(most, listed.costs)] END;
    END IF;
    groups := ARRAY(
        SELECT code FROM (
            SELECT code, square - min(square) OVER ()
            FROM (SELECT code, vector_l2_squared_distance(centroid, sketch)
                  FROM slosh._centroids(live, 'groups', '{0}')) AS t (code, square)
        ) AS t (code, cost) WHERE cost <= most_for_groups);
    RETURN ARRAY(
        SELECT code FROM slosh._centroids(live, 'centroids', groups)
        WHERE vector_l2_squared_distance(centroid, sketch) <= base + most);
END $$;

CREATE OR REPLACE FUNCTION slosh._add_bucket_rows(index_id integer, key text, embedding vector)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    writer bigint := pg_current_xact_id()::text;
    index slosh.indexes;
    radii vector[];
    hashed record;
    code bigint;
BEGIN
    SELECT * INTO index FROM slosh.indexes i WHERE i.id = index_id;
    IF index.family IN ('Postings', 'Signatures') THEN
        radii := ARRAY(
            SELECT m.numbers FROM slosh.index_vectors m
            WHERE m.index_id = index.id AND m.matrix = 'radii' ORDER BY m.position);
        PERFORM slosh._write_part_rows(index.id, ARRAY[key], ARRAY[embedding], radii, writer);
        RETURN;
    END IF;
    hashed := slosh._sketch(index, embedding);
    FOREACH code IN ARRAY (slosh._cheapest_buckets(
        index, hashed.sketch, hashed.functions, 1,
        coalesce((index.settings -> 'tables')::integer, 1))).codes
    LOOP
        INSERT INTO slosh.buckets (key, index_id, code, written, sketch, signature)
        VALUES (key, index.id, code, writer, hashed.sketch, hashed.signature);
    END LOOP;
END $$;

-- The codes of the cells that come within `radius` of a sketch, in each of these rows of a matrix.
-- A cell does if its bisector with the sketch's own cell in that row is no farther. The last term
-- allows for float32 near ties.
CREATE OR REPLACE FUNCTION slosh._cells_within(
    live integer, matrix text, places integer[], sketch vector, radius float8
) RETURNS bigint[] LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
    RETURN ARRAY(
        SELECT m.position * {GROUP_CODES}::bigint + other.place
        FROM slosh.index_vectors m,
        LATERAL (
            SELECT centroid, vector_l2_squared_distance(centroid, sketch)
            FROM (SELECT unnest(m.members)) AS t (centroid) ORDER BY 2 LIMIT 1
        ) AS own (centroid, square),
        LATERAL (
            SELECT place, vector_l2_squared_distance(centroid, sketch), centroid <-> own.centroid
            FROM (SELECT generate_series(0, cardinality(m.members) - 1), unnest(m.members)) AS t (place, centroid)
            OFFSET 0
        ) AS other (place, square, separation)
        WHERE m.index_id = live AND m.matrix = matrix AND m.position = ANY (places)
          AND other.square - own.square
              <= 2 * other.separation * radius + 2 * {CENTROID_TIE} * (other.square + radius * radius));
END $$;
