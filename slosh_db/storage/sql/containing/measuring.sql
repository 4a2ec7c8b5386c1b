-- The true distance of a part from a stored set. slosh_db/search/containing.py can measure it too.

-- The root of the weighted mean of the squared distances from `part` to the nearest of `points`.
CREATE OR REPLACE FUNCTION slosh._one_way(part vector[], shares float8[], points vector[])
RETURNS float8 LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    -- A row costs more than a distance, so each row is compared with four points of the part.
    RETURN (
        SELECT sqrt(sum((
            SELECT shares[i] * min(vector_l2_squared_distance(a, target))
                + coalesce(shares[i + 1] * min(vector_l2_squared_distance(b, target)), 0)
                + coalesce(shares[i + 2] * min(vector_l2_squared_distance(c, target)), 0)
                + coalesce(shares[i + 3] * min(vector_l2_squared_distance(d, target)), 0)
            FROM (SELECT unnest(points)) AS t (target))))
        FROM (
            SELECT i, part[i], part[i + 1], part[i + 2], part[i + 3]
            FROM (SELECT generate_series(1, cardinality(part), 4)) AS t (i) OFFSET 0
        ) AS t (i, a, b, c, d));
END $$;

-- As slosh._one_way, for any coordinates. They are measured from the part's heaviest point, in a
-- unit that fits both the part and the set's nearest point, so float32 keeps their detail.
CREATE OR REPLACE FUNCTION slosh._one_way_scaled(part float8[], shares float8[], points float8[])
RETURNS float8 LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    dim integer := array_length(part, 2);
    anchor integer := array_position(shares, slosh._magnitude(shares));
    center float8[] := slosh._flat(part[anchor:anchor]);
    scale float8 := greatest(
        1e-200,
        (SELECT max(abs(x - center[i % dim + 1]))
         FROM (SELECT unnest(part), generate_series(0, cardinality(part) - 1)) AS t (x, i)),
        (SELECT max(abs(x - center[i % dim + 1]))
         FROM (SELECT unnest(points), generate_series(0, cardinality(points) - 1)) AS t (x, i)
         GROUP BY i / dim ORDER BY 1 LIMIT 1));
BEGIN
    RETURN scale * slosh._one_way(
        slosh._clipped_vectors(part, center, scale), shares,
        slosh._clipped_vectors(points, center, scale));
END $$;

-- The part in float32, and the least distance that keeps its digits there, or NULL if none does.
CREATE OR REPLACE FUNCTION slosh._float32_part(
    part float8[], OUT vectors vector[], OUT trusted float8
) LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    size float8;
    extent float8;
BEGIN
    IF 1e9 >= ALL (part) AND -1e9 <= ALL (part) THEN
        vectors := slosh._as_vectors(part);
        SELECT max(vector_norm(v)), max(v <-> vectors[1]) INTO size, extent FROM unnest(vectors) v;
        trusted := CASE WHEN size <= 1e-9 THEN NULL WHEN size < 4 * extent THEN 0 ELSE size / 4 END;
    END IF;
END $$;

-- The distance of a stored set. Most need no more than a cast, which is many times as quick.
CREATE OR REPLACE FUNCTION slosh._part_distance(
    part float8[], shares float8[], vectors vector[], trusted float8, points float8[]
) RETURNS float8 LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    distance float8;
BEGIN
    IF trusted IS NOT NULL THEN
        BEGIN
            distance := slosh._one_way(vectors, shares, slosh._as_vectors(points));
        EXCEPTION WHEN data_exception THEN -- float32 cannot hold a coordinate
            NULL;
        END;
    END IF;
    RETURN CASE WHEN distance BETWEEN trusted AND 1e15
        THEN distance ELSE slosh._one_way_scaled(part, shares, points) END;
END $$;

-- A stored set's points at length 1, without padding and those that weigh nothing.
CREATE OR REPLACE FUNCTION slosh._unit_vectors(stored slosh.sets)
RETURNS vector[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    given vector[];
    weights float8[] := stored.weights;
BEGIN
    IF stored.points IS NOT NULL THEN -- these may lie beyond float32
        weights := slosh._unpadded_weights(stored.points, weights);
        RETURN CASE WHEN 0 < ANY (weights)
            THEN slosh._as_vectors((slosh._prepared(stored.points, weights, 'cosine')).points) END;
    END IF;
    given := CASE slosh._packed_dim(stored.points16) WHEN 128 THEN slosh._float16_pieces(stored.points16)
        ELSE slosh._rows(coalesce(stored.points32, slosh._from_float16(stored.points16))) END;
    RETURN ARRAY(
        SELECT l2_normalize(point) FROM (SELECT unnest(given), unnest(weights)) AS t (point, weight)
        WHERE vector_norm(point) > 0 AND (weight IS NULL OR weight > 0));
END $$;

-- The distance of each set in `batch`, or NULL for one that has gone or is all padding. `part` is
-- normalised by `mode` already.
CREATE OR REPLACE FUNCTION slosh._part_distances(
    collection slosh.collections, mode text, part float8[], shares float8[], batch text[]
) RETURNS float8[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    owner integer := collection.id;
    permitted text[] := slosh._permitted(collection, batch);
    in_float32 record := slosh._float32_part(part);
    stored slosh.sets;
    points float8[];
    keys text[];
    distances float8[];
BEGIN
    FOR stored IN SELECT * FROM slosh.sets s WHERE s.collection_id = owner AND s.key = ANY (permitted) LOOP
        keys := keys || stored.key;
        IF mode = 'cosine' THEN
            distances := distances || slosh._one_way(in_float32.vectors, shares, slosh._unit_vectors(stored));
            CONTINUE;
        END IF;
        points := slosh._given_points(stored.points, stored.points32, stored.points16);
        IF stored.weights IS NOT NULL OR mode IS NOT NULL THEN
            points := (slosh._prepared(points, stored.weights, mode)).points;
        END IF;
        distances := distances || slosh._part_distance(part, shares, in_float32.vectors, in_float32.trusted, points);
    END LOOP;
    RETURN ARRAY(
        SELECT m.distance FROM unnest(batch) WITH ORDINALITY AS b (key, place)
        LEFT JOIN unnest(keys, distances) AS m (key, distance) USING (key) ORDER BY b.place);
END $$;
