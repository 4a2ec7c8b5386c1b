-- In which order a search for a part measures the sets. `summary` is from slosh._part_summary.
--
-- The index lists promising sets, and their vectors then give estimates of their distances. If the
-- last of the best estimates came at place p of that list, the search goes on to place
-- p * `lookahead`. So a poor list costs time before it costs recall.

CREATE OR REPLACE FUNCTION slosh._lookahead(effort float8)
RETURNS float8 LANGUAGE sql IMMUTABLE AS $$
    SELECT 1 + 0.2 * effort
$$;

-- The live index, or NULLs if there is none or it is not `wanted`.
CREATE OR REPLACE FUNCTION slosh._part_index(collection slosh.collections, wanted boolean)
RETURNS slosh.indexes LANGUAGE plpgsql STABLE AS $$
DECLARE
    live integer := CASE WHEN wanted THEN collection.index_id END;
    index slosh.indexes;
BEGIN
    SELECT * INTO index FROM slosh.indexes i WHERE i.id = live;
    RETURN index;
END $$;

-- The root-mean-square distance of a part's points from their landmarks, in units of the
-- embedding's `spread`. The vectors show no detail that is smaller.
CREATE OR REPLACE FUNCTION slosh._quantization_error(summary record)
RETURNS float8 LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN (
        SELECT sqrt(sum(share * gap ^ 2)) FROM unnest(summary.shares, summary.gaps) AS t (share, gap));
END $$;

-- For those of these sets that match, an estimate of the distance, in those units.
--
-- With signatures it is the set's mean distance from the part's landmarks, which is one product.
-- Otherwise it counts only how much farther the set is than the part, so one that contains the part
-- gets 0. The first term is that excess at the part's own landmarks. The second is the mean excess at
-- all of them, which in few dimensions tells sets apart that pass the same landmarks.
CREATE OR REPLACE FUNCTION slosh._part_estimates(
    collection slosh.collections, index slosh.indexes, summary record, candidates text[], filter jsonpath,
    OUT keys text[], OUT estimates float8[], OUT excesses float8[]
) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    part vector := summary.embedding;
    codes integer[] := summary.codes;
    shares float8[] := summary.shares;
    own float8[];
    length integer := vector_dims(part);
    zero vector := part - part;
    total float8 := l1_distance(part, zero);
BEGIN
    IF index.family = 'Signatures' THEN
        SELECT array_agg(v.key), array_agg(inner_product(v.embedding, part)) INTO keys, estimates
        FROM slosh.vectors v
        WHERE v.collection_id = collection.id AND v.key = ANY (candidates)
          AND v.generation = collection.generation AND (filter IS NULL OR v.metadata @? filter);
        RETURN;
    END IF;
    own := ARRAY(SELECT vector_norm(subvector(part, unnest(codes) + 1, 1)) ^ 2);
    SELECT array_agg(e.key), array_agg(sqrt(e.excess + 10 * e.mean_excess ^ 2)), array_agg(e.excess)
    INTO keys, estimates, excesses
    FROM (
        SELECT v.key, (
            SELECT sum(t.share * greatest(0, vector_l2_squared_distance(
                subvector(v.embedding, t.code + 1, 1), '[0]') - t.square))
            FROM unnest(codes, shares, own) AS t (code, share, square)
        ), (l1_distance(v.embedding, part) + l1_distance(v.embedding, zero) - total) / (2 * length)
        FROM slosh.vectors v
        WHERE v.collection_id = collection.id AND v.key = ANY (candidates)
          AND v.generation = collection.generation AND (filter IS NULL OR v.metadata @? filter)
        OFFSET 0
    ) AS e (key, excess, mean_excess);
END $$;

-- These sets with a lower bound on their distance, the lowest first. A point of the part is at
-- least as far from a set as its landmark is, less the gap between the two. That bound is convex in
-- the gap, so it also holds for a group's mean gap.
CREATE OR REPLACE FUNCTION slosh._part_bounds(
    collection slosh.collections, summary record, candidates text[],
    OUT keys text[], OUT bounds float8[]
) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    codes integer[] := summary.codes;
    shares float8[] := summary.shares;
    gaps float8[] := summary.gaps;
    spread float8 := (slosh._array(collection.id, 'spread'))[1];
BEGIN
    SELECT array_agg(b.key), array_agg(b.square) INTO keys, bounds
    FROM (
        SELECT v.key, (
            SELECT sum(t.share * greatest(
                0, 0.9999 * vector_norm(subvector(v.embedding, t.code + 1, 1)) - t.gap) ^ 2)
            FROM unnest(codes, shares, gaps) AS t (code, share, gap))
        FROM slosh.vectors v
        WHERE v.collection_id = collection.id AND v.key = ANY (candidates)
          AND v.generation = collection.generation
    ) AS b (key, square);
    -- Citus would not keep the order of that subquery.
    SELECT array_agg(key ORDER BY square, key), array_agg(sqrt(square) * spread ORDER BY square)
    INTO keys, bounds FROM unnest(keys, bounds) AS t (key, square);
END $$;

-- The first of the `listed` keys, in the order of their estimates. NULL if the list is too short to
-- trust that it holds the best `hits`. An order that is `unreliable`, or too coarse to tell the hits
-- apart, is followed much further, or to the end of a list that is `complete`.
CREATE OR REPLACE FUNCTION slosh._ranked_from(
    collection slosh.collections, index slosh.indexes, summary record, listed text[], filter jsonpath,
    allowed text[], hits integer, effort float8, unreliable boolean, complete boolean,
    OUT ranked text[], OUT ranked_estimates float8[]
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    lookahead float8 := slosh._lookahead(effort);
    fewest integer := ceil(2 * lookahead * hits);
    wanted float8 := 3 * lookahead * hits;
    thorough float8 := wanted * lookahead ^ 4.5; -- 11 times as far at a recall of 0.99
    error float8 := slosh._quantization_error(summary);
    done integer := 0;
    batch record;
    keys text[];
    estimates float8[];
    ranks bigint[];
    excesses float8[];
    last_excess float8;
BEGIN
    IF allowed IS NOT NULL THEN
        listed := ARRAY(
            SELECT key FROM unnest(listed) WITH ORDINALITY AS t (key, rank)
            WHERE key IN (SELECT unnest(allowed)) ORDER BY rank);
    END IF;
    IF complete THEN
        thorough := least(thorough, cardinality(listed));
    END IF;
    WHILE wanted > done LOOP
        IF (wanted <= cardinality(listed)) IS NOT TRUE THEN
            ranked := NULL;
            RETURN;
        END IF;
        batch := slosh._part_estimates(
            collection, index, summary, listed[done + 1:ceil(1.2 * wanted)], filter);
        done := least(ceil(1.2 * wanted), cardinality(listed));
        keys := keys || batch.keys;
        estimates := estimates || batch.estimates;
        excesses := excesses || batch.excesses;
        SELECT array_agg(key), array_agg(estimate), array_agg(rank), (array_agg(excess))[hits]
        INTO ranked, ranked_estimates, ranks, last_excess
        FROM (
            SELECT key, estimate, rank, excess
            FROM unnest(keys, estimates, excesses) AS e (key, estimate, excess)
            JOIN unnest(listed[:done]) WITH ORDINALITY AS l (key, rank) USING (key)
            ORDER BY estimate, rank
        ) t;
        wanted := CASE WHEN cardinality(ranked) >= fewest
            THEN lookahead * (SELECT max(rank) FROM unnest(ranks[:hits]) rank)
            ELSE done::float8 * fewest / coalesce(cardinality(ranked), 1) END;
        IF unreliable OR last_excess < 2 * error ^ 2 THEN
            wanted := greatest(wanted, thorough);
        END IF;
    END LOOP;
END $$;

-- The keys to measure for the best `hits`, in the order of their estimates. `whole` says that no
-- other set matches. A client's cache may have `listed` the buckets' keys.
CREATE OR REPLACE FUNCTION slosh._part_ranking(
    collection slosh.collections, index slosh.indexes, summary record, listed text[], filter jsonb,
    among text[], hits integer, effort float8, OUT keys text[], OUT estimates float8[], OUT whole boolean
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    path jsonpath := CASE WHEN filter IS NOT NULL THEN slosh._filter(filter) END;
    allowed text[] := slosh._permitted(collection, among);
    longest integer := least(50 * hits::bigint, 1e8);
    voted record;
    spread float8;
BEGIN
    IF allowed IS NULL AND path IS NOT NULL THEN
        allowed := slosh._keys_by_fields(collection, filter, {SCAN_BUDGET});
    END IF;
    IF effort IS NOT NULL AND coalesce(cardinality(allowed) > {SCAN_BUDGET}, true) THEN
        IF index.family = 'Signatures' AND 30 * hits::bigint < index.size THEN
            -- One product for each set is so cheap that it pays to rank five times the hits.
            SELECT * INTO keys, estimates FROM slosh._ranked_from(
                collection, index, summary,
                slosh._keys_by_signature(
                    index, summary, CASE WHEN path IS NULL AND allowed IS NULL THEN 60 ELSE 600 END * hits::bigint),
                path, allowed, 5 * hits, effort, false, true);
        ELSIF listed IS NOT NULL THEN
            SELECT * INTO keys, estimates FROM slosh._ranked_from(
                collection, index, summary, listed, path, allowed, hits, effort, false, false);
        END IF;
        IF keys IS NULL AND index.family = 'Postings' THEN
            voted := slosh._voted_keys(index.id, (index.settings -> 'concentrated')::boolean, summary, 8 * longest);
            SELECT * INTO keys, estimates FROM slosh._ranked_from(
                collection, index, summary, voted.keys, path, allowed, hits, effort, voted.unreliable, true);
        END IF;
    END IF;

    whole := keys IS NULL;
    IF whole THEN
        keys := ARRAY(SELECT slosh._matching_keys(collection, filter, allowed));
        IF summary.codes IS NULL OR keys = '{}' THEN
            estimates := array_fill(0, ARRAY[cardinality(keys)]);
            RETURN;
        ELSIF effort IS NULL THEN
            SELECT * INTO keys, estimates FROM slosh._part_bounds(collection, summary, keys);
            RETURN;
        END IF;
        SELECT array_agg(key), array_agg(estimate) INTO keys, estimates
        FROM (
            SELECT t.* FROM slosh._part_estimates(collection, index, summary, keys, NULL) e,
                 unnest(e.keys, e.estimates) AS t (key, estimate)
            ORDER BY estimate, hashtext(key) LIMIT longest + 1
        ) best;
    END IF;
    whole := whole AND coalesce(cardinality(keys), 0) <= longest;
    keys := keys[:longest];
    spread := (slosh._array(collection.id, 'spread'))[1];
    estimates := ARRAY(SELECT spread * unnest(estimates[:longest]));
END $$;
