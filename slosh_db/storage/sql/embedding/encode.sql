-- From a user's points to the vector that is stored. See slosh_db/catalog/encoder.py.

-- The part of an embedding that SQL lacks, or NULL.
CREATE OR REPLACE FUNCTION slosh._python_only_part(settings jsonb)
RETURNS text LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN CASE
        WHEN settings ->> 'slicer' <> 'linear' THEN settings ->> 'slicer' || ' slices'
        WHEN settings ->> 'kind' IN ('Pose', 'Whitening')
            THEN slosh._python_only_part(settings -> 'inner')
        WHEN settings ->> 'kind' NOT IN (
            'SlicedWasserstein', 'FSPool', 'MinDist', 'LocalGeometry', 'ResampledPath', 'VLAD',
            'Coverage')
        THEN settings ->> 'kind' END;
END $$;

CREATE OR REPLACE FUNCTION slosh._check_embeddable(collection slosh.collections)
RETURNS void LANGUAGE plpgsql STABLE AS $$
DECLARE
    part text := slosh._python_only_part(collection.embedding);
BEGIN
    IF part IS NOT NULL THEN
        RAISE feature_not_supported USING
            MESSAGE = format(
                'collection %s cannot embed raw points in SQL, as it uses %s',
                slosh._quoted(collection.name), part),
            HINT = 'Use slosh.neighbors, search by a vector, or use the Python API.';
    END IF;
END $$;

-- An array that the embedding cannot do without, and that only Python can learn.
CREATE OR REPLACE FUNCTION slosh._fitted_array(collection slosh.collections, name text)
RETURNS float8[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    numbers float8[] := slosh._array(collection.id, name);
BEGIN
    IF numbers IS NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format(
                'collection %s takes its landmarks or reference from its first data',
                slosh._quoted(collection.name)),
            HINT = 'Load the first sets with upsert or slosh ingest, or give MinDist bounds=.';
    END IF;
    RETURN numbers;
END $$;

-- Applies the embedding with these `settings`, whose arrays' names start with `prefix`.
CREATE OR REPLACE FUNCTION slosh._embedded(
    collection slosh.collections, settings jsonb, prefix text, points float8[], mass float8[]
) RETURNS float8[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    id integer := collection.id;
    result float8[];
BEGIN
    CASE settings ->> 'kind'
    WHEN 'SlicedWasserstein', 'FSPool' THEN
        result := slosh._sliced(
            points, mass, slosh._array(id, prefix || 'directions'),
            (settings -> 'quantiles')::integer,
            coalesce((settings -> 'interpolate')::boolean, true));
        IF settings ->> 'reference' IS NOT NULL THEN
            result := slosh._difference(
                result, slosh._fitted_array(collection, prefix || 'reference'));
        END IF;
    WHEN 'MinDist' THEN
        result := slosh._mindist(
            points, slosh._fitted_array(collection, prefix || 'landmarks'),
            slosh._array(id, prefix || 'scales'), (settings -> 'polyline')::boolean);
    WHEN 'LocalGeometry' THEN
        result := slosh._local_geometry(
            points, mass, slosh._array(id, prefix || 'lattice'),
            slosh._array(id, prefix || 'filters'), slosh._array(id, prefix || 'windows'));
    WHEN 'ResampledPath' THEN
        result := slosh._resampled_path(points, slosh._array(id, prefix || 'scales'));
    WHEN 'VLAD' THEN
        result := slosh._vlad(
            points, mass, slosh._array(id, prefix || 'mean'),
            slosh._array(id, prefix || 'midpoints'), slosh._array(id, prefix || 'normals'),
            slosh._matrix(id, prefix || 'axes'), (settings -> 'softness')::float8);
    WHEN 'Coverage' THEN
        result := slosh._coverage(id, prefix, points);
    WHEN 'Pose' THEN
        SELECT * INTO points, mass FROM slosh._posed(
            points, mass, (settings -> 'keep_size')::boolean,
            slosh._array(id, prefix || 'ring'), slosh._array(id, prefix || 'sphere'));
        result := slosh._embedded(
            collection, settings -> 'inner', prefix || 'inner.', points, mass);
    WHEN 'Whitening' THEN
        result := slosh._whitened(
            slosh._embedded(collection, settings -> 'inner', prefix || 'inner.', points, mass),
            slosh._array(id, prefix || 'mean'), (slosh._array(id, prefix || 'spread'))[1],
            slosh._matrix(id, prefix || 'axes'));
    END CASE;

    IF settings -> 'compress' = 'false' THEN
        RETURN result;
    END IF;
    RETURN ARRAY(
        SELECT sum(x * sign)
        FROM unnest(result, slosh._array(id, prefix || 'signs'), slosh._array(id, prefix || 'bins'))
            AS numbers (x, sign, bin)
        GROUP BY bin ORDER BY bin);
END $$;

-- The vector in float8, before the collection's origin is taken off.
CREATE OR REPLACE FUNCTION slosh._embedding(
    collection slosh.collections, points float8[], weights float8[], subject text
) RETURNS float8[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    prepared record;
BEGIN
    PERFORM slosh._check_embeddable(collection),
            slosh._check_set(collection, points, weights, subject);
    prepared := slosh._prepared(points, weights, collection.normalize);
    RETURN slosh._embedded(collection, collection.embedding, '', prepared.points, prepared.mass);
END $$;

-- Fixes the origin and the unit by a collection's first set, as Encoder.fixed_by does.
CREATE OR REPLACE FUNCTION slosh._fix_encoder(collection slosh.collections, embedding float8[])
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    size float8 := greatest(slosh._magnitude(embedding), 1e-120);
    exponent integer := round(ln(size) / ln(2::float8));
    settings jsonb := collection.embedding;
BEGIN
    WHILE settings ->> 'kind' = 'Pose' LOOP
        settings := settings -> 'inner';
    END LOOP;
    IF settings ->> 'reference' IS NOT NULL OR settings ->> 'kind' = 'Coverage' THEN
        embedding := array_fill(0::float8, ARRAY[cardinality(embedding)]);
    END IF;
    PERFORM slosh._store_array(collection.id, 'origin', embedding);

    -- A power of two scales without rounding. The margin leaves room for other sizes.
    exponent := exponent - (2::float8 ^ exponent > size)::integer;
    UPDATE slosh.collections c
    SET unit = 2::float8 ^ CASE
        WHEN size < 1e-9 THEN exponent + 20 WHEN size > 1e12 THEN exponent - 20 ELSE 0 END,
        version = DEFAULT
    WHERE c.id = collection.id;
END $$;

-- The vector as it is stored.
CREATE OR REPLACE FUNCTION slosh._stored_form(
    collection_id integer, unit float8, embedding float8[], subject text
) RETURNS vector LANGUAGE plpgsql STABLE AS $$
DECLARE
    moved float8[] := embedding;
    stored vector;
BEGIN
    IF unit IS NOT NULL THEN
        moved := slosh._difference(moved, slosh._array(collection_id, 'origin'));
    END IF;
    IF unit <> 1 THEN
        moved := ARRAY(SELECT slosh._scaled(x, unit) FROM unnest(moved) x);
    END IF;
    IF {VECTOR_NORM}::float8 >= ALL (moved) AND -{VECTOR_NORM}::float8 <= ALL (moved) THEN
        stored := moved::vector;
    END IF;
    IF stored IS NULL OR vector_norm(stored) > {VECTOR_NORM} THEN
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
BEGIN
    IF a IS NULL OR b IS NULL THEN
        RETURN NULL;
    END IF;
    RETURN slosh._norm(slosh._difference(
        slosh._embedding(target, a, a_weights, 'the first set'),
        slosh._embedding(target, b, b_weights, 'the second set')));
END $$;

COMMENT ON FUNCTION slosh.distance(text, float8[], float8[], float8[], float8[]) IS
    'The distance of two sets as the collection measures it, or NULL if either is NULL.';
