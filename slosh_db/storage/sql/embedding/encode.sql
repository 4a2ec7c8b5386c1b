-- Sets to vectors, as in slosh_db/embedding. Inside, points are one flat array, row after row.

CREATE OR REPLACE FUNCTION slosh._array(collection_id integer, name text)
RETURNS float8[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT a.numbers FROM slosh.collection_arrays a
        WHERE a.collection_id = _array.collection_id AND a.name = _array.name);
END $$;

-- Every `dim`-th number from `axis` on: one coordinate of all points. Zeros above `dim`.
CREATE OR REPLACE FUNCTION slosh._coordinate(flat float8[], dim integer, axis integer)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF axis > dim THEN
        RETURN array_fill(0::float8, ARRAY[cardinality(flat) / dim]);
    END IF;
    RETURN ARRAY(SELECT flat[i] FROM generate_series(axis, cardinality(flat), dim) i);
END $$;

-- (flat - center) / scale. PostgreSQL raises an error on underflow, so specks become zero.
CREATE OR REPLACE FUNCTION slosh._moved(flat float8[], center float8[], scale float8)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN ARRAY(
        SELECT CASE WHEN abs(x) < 1e-120 THEN 0 ELSE x / scale END
        FROM generate_series(1, cardinality(flat)) i,
             LATERAL (SELECT flat[i] - center[(i - 1) % cardinality(center) + 1]) AS moved (x));
END $$;

CREATE OR REPLACE FUNCTION slosh._normalized(flat float8[], dim integer, mass float8[], mode text)
RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    center float8[];
    side float8;
BEGIN
    IF mode = 'lonlat' THEN
        RETURN ARRAY(
            SELECT 6371.0088 * unnest(ARRAY[cos(lat) * cos(lon), cos(lat) * sin(lon), sin(lat)])
            FROM generate_series(1, cardinality(flat), 2) i,
                 radians(flat[i]) lon, radians(flat[i + 1]) lat);
    ELSIF mode = 'center' THEN
        flat := slosh._moved(flat, flat[1:dim], 1);
        center := ARRAY(
            SELECT sum(flat[i + 1] * mass[i / dim + 1]) / sum(mass[i / dim + 1])
            FROM generate_series(0, cardinality(flat) - 1) i GROUP BY i % dim ORDER BY i % dim);
    ELSE
        SELECT array_agg((low + high) / 2 ORDER BY axis), nullif(max(high - low), 0)
        INTO center, side
        FROM (
            SELECT i % dim, min(flat[i + 1]), max(flat[i + 1])
            FROM generate_series(0, cardinality(flat) - 1) i GROUP BY 1
        ) AS box (axis, low, high);
    END IF;
    RETURN slosh._moved(flat, center, coalesce(side, 1));
END $$;

-- The quantiles of one slice: cell means, or with `interpolate` the values at the cells' ends.
CREATE OR REPLACE FUNCTION slosh._quantiles(
    projected float8[], mass float8[], cells integer, interpolate boolean, shift float8
) RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    size integer := cardinality(projected);
    sorted float8[];
    reached float8[];
    area float8[];
    result float8[];
    edge float8;
    at integer;
    integral float8;
    previous float8 := 0;
    low float8;
    span float8;
BEGIN
    -- Interpolation jumps when two weights swap, so values that nearly tie go by weight.
    IF interpolate THEN
        SELECT min(x), coalesce(nullif(max(x) - min(x), 0), 1) INTO low, span
        FROM unnest(projected) x;
    END IF;
    SELECT array_agg(t.x), array_agg(t.reached), array_agg(t.area) INTO sorted, reached, area
    FROM (
        SELECT x, sum(w) OVER so_far, sum(w * x) OVER so_far
        FROM (SELECT unnest(projected), unnest(mass)) AS points (x, w)
        WINDOW so_far AS (
            ORDER BY CASE WHEN interpolate THEN round((x - low) / span * 2 ^ 20) ELSE x END, w, x
            ROWS UNBOUNDED PRECEDING)
    ) AS t (x, reached, area);

    FOR cell IN 1..cells LOOP
        edge := reached[size] * cell / cells;
        at := least(width_bucket(edge, reached) + 1, size);
        IF interpolate THEN
            result[cell] := shift + sorted[at] - coalesce(
                (sorted[at] - sorted[at - 1]) * (reached[at] - edge)
                    / nullif(reached[at] - reached[at - 1], 0), 0);
        ELSE
            integral := area[at] - (reached[at] - edge) * sorted[at];
            result[cell] := shift + (integral - previous) * cells / reached[size];
            previous := integral;
        END IF;
    END LOOP;
    RETURN result;
END $$;

CREATE OR REPLACE FUNCTION slosh._sliced(
    flat float8[], dim integer, mass float8[], directions float8[], cells integer,
    interpolate boolean
) RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    -- Working from a point of the set keeps the sums exact far from the origin.
    anchor float8[] := flat[1:dim];
    xs float8[];
    ys float8[];
    zs float8[];
    extent float8;
    narrow vector[];
    ray float8[];
    narrow_ray vector;
    projected float8[];
    shift float8;
    result float8[] := '{}';
BEGIN
    flat := slosh._moved(flat, anchor, 1);
    IF dim <= 3 THEN
        xs := slosh._coordinate(flat, dim, 1);
        ys := slosh._coordinate(flat, dim, 2);
        zs := slosh._coordinate(flat, dim, 3);
    ELSE
        -- Long dot products are only quick in pgvector, whose float32 needs a tame scale.
        extent := (SELECT coalesce(nullif(max(abs(x)), 0), 1) FROM unnest(flat) x);
        flat := slosh._moved(flat, '{0}', extent);
        narrow := ARRAY(
            SELECT flat[i:i + dim - 1]::vector FROM generate_series(1, cardinality(flat), dim) i);
    END IF;

    FOREACH ray SLICE 1 IN ARRAY directions LOOP
        IF dim <= 3 THEN
            ray := ray || '{0,0}'::float8[];
            projected := ARRAY(SELECT unnest(xs) * ray[1] + unnest(ys) * ray[2] + unnest(zs) * ray[3]);
        ELSE
            narrow_ray := ray::vector;
            projected := ARRAY(SELECT extent * inner_product(unnest(narrow), narrow_ray));
        END IF;
        shift := (SELECT sum(a * r) FROM (SELECT unnest(anchor), unnest(ray)) AS pairs (a, r));
        result := result || slosh._quantiles(projected, mass, cells, interpolate, shift);
    END LOOP;
    RETURN slosh._moved(result, '{0}', sqrt(cardinality(result)));
END $$;

CREATE OR REPLACE FUNCTION slosh._mindist(
    flat float8[], dim integer, landmarks float8[], scales float8[], polyline boolean
) RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    -- From each point to the next. A bare point is a segment of length zero.
    spans float8[] := slosh._moved(ARRAY(
        SELECT CASE WHEN polyline THEN coalesce(flat[i + dim] - flat[i], 0) ELSE 0 END
        FROM generate_series(1, cardinality(flat)) i), '{0}', 1);
    landmark float8[];
    nearest float8;
    result float8[] := '{}';
BEGIN
    FOREACH landmark SLICE 1 IN ARRAY landmarks LOOP
        SELECT min(CASE
            WHEN along <= 1e-30 * length THEN away
            WHEN along >= length THEN away - 2 * along + length
            ELSE away - along * (along / length) END)
        INTO nearest
        FROM (
            SELECT sum(x * x), -sum(x * span), sum(span * span)
            FROM (
                SELECT generate_series(0, cardinality(flat) - 1) / dim,
                       unnest(slosh._moved(flat, landmark, 1)), unnest(spans)
            ) AS numbers (point, x, span)
            GROUP BY point
        ) AS segments (away, along, length);
        result := result || sqrt(greatest(nearest, 0)) * scales[cardinality(result) + 1];
    END LOOP;
    RETURN result;
END $$;

-- The vector in float8, before the collection's origin is taken off.
CREATE OR REPLACE FUNCTION slosh._embedding(
    collection slosh.collections, points float8[], weights float8[], subject text
) RETURNS float8[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    settings jsonb := collection.embedding;
    kind text := settings ->> 'kind';
    dim integer := collection.dim;
    flat float8[];
    mass float8[];
    heaviest float8;
    landmarks float8[];
    reference float8[] := '{0}';
    result float8[];
BEGIN
    PERFORM slosh._check_embeddable(collection), slosh._check_set(collection, points, weights, subject);

    flat := slosh._moved(ARRAY(SELECT unnest(points)), '{0}', 1);
    IF weights IS NULL THEN
        mass := array_fill(1::float8, ARRAY[array_length(points, 1)]);
    ELSE
        weights := weights[:];
        heaviest := (SELECT max(w) FROM unnest(weights) w);
        SELECT array_agg(flat[i + 1]), array_agg(w / heaviest) FILTER (WHERE i % dim = 0)
        INTO flat, mass
        FROM generate_series(0, cardinality(flat) - 1) i,
             LATERAL (SELECT weights[i / dim + 1]) AS weight (w)
        WHERE CASE WHEN w > 0 THEN log(w) - log(heaviest) >= -30 END;
    END IF;
    IF collection.normalize IS NOT NULL THEN
        flat := slosh._normalized(flat, dim, mass, collection.normalize);
        dim := settings ->> 'dim';
    END IF;

    IF kind = 'MinDist' THEN
        landmarks := slosh._array(collection.id, 'landmarks');
    ELSIF settings ->> 'reference' IS NOT NULL THEN
        reference := slosh._array(collection.id, 'reference');
    END IF;
    IF reference IS NULL OR (kind = 'MinDist' AND landmarks IS NULL) THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format(
                'collection %s takes its landmarks or reference from its first data',
                slosh._quoted(collection.name)),
            HINT = 'Load the first sets with upsert or slosh ingest, or give MinDist bounds=.';
    ELSIF kind = 'MinDist' THEN
        result := slosh._mindist(
            flat, dim, landmarks, slosh._array(collection.id, 'scales'),
            (settings -> 'polyline')::boolean);
    ELSE
        result := slosh._sliced(
            flat, dim, mass, slosh._array(collection.id, 'directions'),
            (settings -> 'quantiles')::integer,
            kind = 'FSPool' OR (settings -> 'interpolate')::boolean);
        IF settings ->> 'reference' IS NOT NULL THEN
            result := slosh._moved(result, reference, 1);
        END IF;
    END IF;

    IF settings -> 'compress' = 'false' THEN
        RETURN result;
    END IF;
    RETURN ARRAY(
        SELECT sum(x * sign)
        FROM unnest(result, slosh._array(collection.id, 'signs'), slosh._array(collection.id, 'bins'))
            AS numbers (x, sign, bin)
        GROUP BY bin ORDER BY bin);
END $$;

-- The vector as it is stored.
CREATE OR REPLACE FUNCTION slosh._stored_form(
    collection_id integer, unit float8, wide float8[], subject text
) RETURNS vector LANGUAGE plpgsql STABLE AS $$
DECLARE
    moved float8[] := slosh._moved(
        wide, CASE WHEN unit IS NULL THEN '{0}' ELSE slosh._array(collection_id, 'origin') END,
        coalesce(unit, 1));
BEGIN
    IF (CASE WHEN 1e17::float8 >= ALL (moved) AND -1e17::float8 <= ALL (moved)
             THEN vector_norm(moved::vector) > 1e17 ELSE true END)
    THEN
        PERFORM slosh._refuse(
            '%s is too far from the collection''s first sets for float32 distances', subject);
    END IF;
    RETURN moved::vector;
END $$;

CREATE OR REPLACE FUNCTION slosh._query_vector(
    collection slosh.collections, points float8[], weights float8[]
) RETURNS vector LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN slosh._stored_form(
        collection.id, collection.unit, slosh._embedding(collection, points, weights, 'the query'), 'the query');
END $$;

CREATE OR REPLACE FUNCTION slosh.embed(
    collection text, points float8[], weights float8[] DEFAULT NULL
) RETURNS vector LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN slosh._query_vector(slosh._collection(collection), points, weights);
END $$;

CREATE OR REPLACE FUNCTION slosh.distance(
    collection text, a float8[], b float8[],
    a_weights float8[] DEFAULT NULL, b_weights float8[] DEFAULT NULL
) RETURNS float8 LANGUAGE plpgsql STABLE AS $$
DECLARE
    target slosh.collections := slosh._collection(collection);
    steps float8[] := slosh._moved(
        slosh._embedding(target, a, a_weights, 'the first set'),
        slosh._embedding(target, b, b_weights, 'the second set'), 1);
BEGIN
    RETURN (SELECT sqrt(sum(x * x)) FROM unnest(steps) x);
END $$;

CREATE OR REPLACE FUNCTION slosh._check_embeddable(collection slosh.collections)
RETURNS void LANGUAGE plpgsql STABLE AS $$
DECLARE
    kind text := collection.embedding ->> 'kind';
    slicer text := collection.embedding ->> 'slicer';
BEGIN
    IF kind NOT IN ('SlicedWasserstein', 'FSPool', 'MinDist') OR slicer <> 'linear' THEN
        RAISE feature_not_supported USING
            MESSAGE = format(
                'collection %s cannot embed raw points in SQL, as it uses %s',
                slosh._quoted(collection.name), coalesce(slicer || ' slices', kind)),
            HINT = 'Use slosh.neighbors, search by a vector, or use the Python API.';
    END IF;
END $$;

CREATE OR REPLACE FUNCTION slosh._store_array(collection_id integer, name text, numbers float8[])
RETURNS void LANGUAGE sql SET search_path FROM CURRENT AS $$
    INSERT INTO slosh.collection_arrays (collection_id, name, numbers) VALUES ($1, $2, $3)
$$;
