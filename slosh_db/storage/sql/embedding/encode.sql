-- From a user's points to the vector that is stored. See slosh_db/catalog/encoder.py.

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

-- The vector in float8, before the collection's origin is taken off.
CREATE OR REPLACE FUNCTION slosh._embedding(
    collection slosh.collections, points float8[], weights float8[], subject text
) RETURNS float8[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    settings jsonb := collection.embedding;
    kind text := settings ->> 'kind';
    mass float8[];
    landmarks float8[];
    reference float8[] := '{}';
    result float8[];
BEGIN
    PERFORM slosh._check_embeddable(collection), slosh._check_set(collection, points, weights, subject);

    points := points[:][:]; -- counts from 1
    IF weights IS NOT NULL THEN
        SELECT * INTO points, mass FROM slosh._support(points, weights);
    END IF;
    IF collection.normalize IS NOT NULL THEN
        points := slosh._normalized(points, mass, collection.normalize);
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
            points, landmarks, slosh._array(collection.id, 'scales'),
            (settings -> 'polyline')::boolean);
    ELSE
        result := slosh._sliced(
            points, mass, slosh._array(collection.id, 'directions'),
            (settings -> 'quantiles')::integer,
            kind = 'FSPool' OR (settings -> 'interpolate')::boolean);
        IF reference <> '{}' THEN
            result := slosh._difference(result, reference);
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

-- Fixes the origin and the unit by a collection's first set, as Encoder.fixed_by does.
CREATE OR REPLACE FUNCTION slosh._fix_encoder(collection slosh.collections, embedding float8[])
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    size float8 := greatest(slosh._magnitude(embedding), 1e-120);
    exponent integer := round(ln(size) / ln(2::float8));
BEGIN
    IF collection.embedding ->> 'reference' IS NOT NULL THEN
        embedding := array_fill(0::float8, ARRAY[cardinality(embedding)]);
    END IF;
    PERFORM slosh._store_array(collection.id, 'origin', embedding);

    -- A power of two scales without rounding. The margin leaves room for other sizes.
    exponent := exponent - (2::float8 ^ exponent > size)::integer;
    UPDATE slosh.collections c
    SET unit = 2::float8 ^ CASE
        WHEN size < 1e-9 THEN exponent + 20 WHEN size > 1e12 THEN exponent - 20 ELSE 0 END
    WHERE c.id = collection.id;
END $$;

-- The vector as it is stored.
CREATE OR REPLACE FUNCTION slosh._stored_form(
    collection_id integer, unit float8, wide float8[], subject text
) RETURNS vector LANGUAGE plpgsql STABLE AS $$
DECLARE
    moved float8[] := wide;
    stored vector;
BEGIN
    IF unit IS NOT NULL THEN
        moved := slosh._difference(moved, slosh._array(collection_id, 'origin'));
    END IF;
    IF unit <> 1 THEN
        moved := ARRAY(SELECT slosh._scaled(x, unit) FROM unnest(moved) x);
    END IF;
    IF 1e17::float8 >= ALL (moved) AND -1e17::float8 <= ALL (moved) THEN
        stored := moved::vector;
    END IF;
    IF stored IS NULL OR vector_norm(stored) > 1e17 THEN
        PERFORM slosh._refuse(
            '%s is too far from the collection''s first sets for float32 distances', subject);
    END IF;
    RETURN stored;
END $$;

CREATE OR REPLACE FUNCTION slosh._query_vector(
    collection slosh.collections, points float8[], weights float8[]
) RETURNS vector LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN slosh._stored_form(
        collection.id, collection.unit, slosh._embedding(collection, points, weights, 'the query'),
        'the query');
END $$;

CREATE OR REPLACE FUNCTION slosh.embed(
    collection text, points float8[], weights float8[] DEFAULT NULL
) RETURNS vector LANGUAGE plpgsql STABLE AS $$
DECLARE
    target slosh.collections := slosh._collection(collection);
BEGIN
    RETURN CASE WHEN points IS NOT NULL THEN slosh._query_vector(target, points, weights) END;
END $$;

COMMENT ON FUNCTION slosh.embed(text, float8[], float8[]) IS
    'The vector that the collection would store for these points, or NULL if they are NULL.';

CREATE OR REPLACE FUNCTION slosh.distance(
    collection text, a float8[], b float8[],
    a_weights float8[] DEFAULT NULL, b_weights float8[] DEFAULT NULL
) RETURNS float8 LANGUAGE plpgsql STABLE AS $$
DECLARE
    target slosh.collections := slosh._collection(collection);
    steps float8[];
    longest float8;
BEGIN
    IF a IS NULL OR b IS NULL THEN
        RETURN NULL;
    END IF;
    steps := slosh._difference(
        slosh._embedding(target, a, a_weights, 'the first set'),
        slosh._embedding(target, b, b_weights, 'the second set'));
    longest := slosh._magnitude(steps);
    RETURN longest * (
        SELECT sqrt(coalesce(sum((x / longest) ^ 2), 0)) FROM unnest(steps) x
        WHERE abs(x) * 1e20 > longest);
END $$;

COMMENT ON FUNCTION slosh.distance(text, float8[], float8[], float8[], float8[]) IS
    'The distance of two sets as the collection measures it, or NULL if either is NULL.';
