-- Measures, on stored sets used as queries, the search parameters that each recall needs.
-- See slosh_db/hashing/calibration.py, and params.py for their meaning.

-- The parameters of an exact search, which need no measurement.
CREATE OR REPLACE FUNCTION slosh._exact_params(k integer)
RETURNS jsonb LANGUAGE sql STABLE AS $$
    SELECT jsonb_build_object(
        'k', k, 'recall', 1, 'groups', 2, 'probes', 8, 'shortlist', 2 * k + 8, 'probe_ratio', NULL,
        'second_pass_ratio', 0, 'sketch_ratio', 1, 'median_radius', 0)
$$;

CREATE OR REPLACE FUNCTION slosh._unmeasured()
RETURNS jsonb LANGUAGE sql STABLE AS $$
    SELECT jsonb_build_array(slosh._exact_params(1), slosh._exact_params(10), slosh._exact_params(100))
$$;

-- For each query, the sets within its radius. One pass over the collection serves all queries,
-- which are constants of one expression for the reason given at _nearest_centroids.
CREATE OR REPLACE FUNCTION slosh._sets_within(
    collection slosh.collections, index_id integer, queries vector[], sketches vector[],
    radii float8[]
) RETURNS TABLE (query integer, distance float8, code bigint, sketch vector)
LANGUAGE plpgsql STABLE
-- The statistics know nothing of the new index, and could lead to a join of all pairs.
SET enable_seqscan = on SET enable_nestloop = off AS $$
DECLARE
    tests text := (
        SELECT string_agg(format(
            'CASE WHEN b.sketch <-> %L <= %L AND whole <-> %L <= %L THEN %s END',
            s, radius + {ROUNDING} * (radius + vector_norm(s)), q, radius, i), ',')
        FROM unnest(queries, sketches, radii) WITH ORDINALITY AS t (q, s, radius, i));
BEGIN
    -- subvector reads a vector that is stored out of line once, and not for each query.
    RETURN QUERY EXECUTE format(
        'SELECT query, whole <-> $4[query], b.code, b.sketch '
        'FROM slosh.vectors v JOIN slosh.buckets b ON b.key = v.key, '
        '    subvector(v.embedding, 1, {VECTOR_LENGTH}) whole, unnest(array_remove(ARRAY[%s], NULL)) query '
        'WHERE v.collection_id = $1 AND v.generation = $2 AND b.index_id = $3', tests)
    USING collection.id, collection.generation, index_id, queries;
END $$;

-- A value that at most `share` of future ratios exceed, or NULL. `ratios` are sorted.
CREATE OR REPLACE FUNCTION slosh._exceeded_by(ratios float8[], share float8)
RETURNS float8 LANGUAGE sql IMMUTABLE AS $$
    -- The root is a margin for sampling noise.
    SELECT ratios[cardinality(ratios) + 1 - greatest(1, floor(expected - 1.5 * sqrt(expected)))::integer]
    FROM (SELECT share * cardinality(ratios)) AS t (expected) WHERE expected >= {FEWEST_MISSES}
$$;

-- The same, or else the last of these sorted ranks.
CREATE OR REPLACE FUNCTION slosh._rank_beyond(ranks integer[], share float8)
RETURNS float8 LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN coalesce(slosh._exceeded_by(ranks, share), ranks[cardinality(ranks)]);
END $$;

-- The parameters for one k, by recall. Each matrix has a row for each query. The first four
-- describe its neighbours, nearest first, and the next two its cheapest buckets and groups.
-- `others` are its sorted sketch distances from a sample of all `count` sets.
-- `wider` holds the parameters of the next larger k.
CREATE OR REPLACE FUNCTION slosh._measured_params(
    k integer, distances float8[], sketched float8[], costs float8[], own_group_costs float8[],
    probe_costs float8[], group_costs float8[], norms float8[], others float8[], count bigint, wider jsonb
) RETURNS jsonb LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    exact jsonb := slosh._exact_params(k);
    stride float8 := count::float8 / array_length(others, 2);
    measured jsonb;
    not_pruned float8;
BEGIN
    WITH queries AS MATERIALIZED (
        SELECT radius, ARRAY(SELECT others[q][generate_subscripts(others, 2)]) AS sampled,
            ARRAY(SELECT costs[q][generate_series(1, k)] / radius ^ 2 ORDER BY 1) AS cost_ratios,
            ARRAY(SELECT own_group_costs[q][generate_series(1, k)] / radius ^ 2) AS own_group_ratios,
            ARRAY(SELECT sketched[q][generate_series(1, k)] / radius) AS sketch_ratios,
            ARRAY(SELECT sketched[q][generate_series(1, {NEIGHBORS})] / radius ORDER BY 1) AS rivals,
            ARRAY(SELECT probe_costs[q][generate_subscripts(probe_costs, 2)] / radius ^ 2)
                AS probe_ratios,
            ARRAY(SELECT group_costs[q][generate_subscripts(group_costs, 2)] / radius ^ 2)
                AS group_ratios
        FROM generate_subscripts(norms, 1) q, LATERAL (SELECT distances[q][k]) AS t (radius)
        -- Duplicates are always found, so they say nothing about other queries.
        WHERE radius > {ROUNDING} * norms[q]
    ), ratios AS MATERIALIZED (
        SELECT recall,
            slosh._exceeded_by(
                ARRAY(SELECT unnest(cost_ratios) FROM queries ORDER BY 1),
                (1 - {GROUP_MISSES}) * {BUCKET_MISSES} * (1 - recall)) AS probe_ratio,
            coalesce(slosh._exceeded_by(
                ARRAY(SELECT unnest(own_group_ratios) FROM queries ORDER BY 1),
                {GROUP_MISSES} * {BUCKET_MISSES} * (1 - recall)),
                (SELECT max(ratio) FROM queries, unnest(own_group_ratios) ratio)) AS group_ratio,
            slosh._exceeded_by(
                ARRAY(SELECT unnest(sketch_ratios) FROM queries ORDER BY 1),
                (1 - {BUCKET_MISSES}) * (1 - recall)) AS sketch_ratio
        FROM unnest(ARRAY[{RECALLS}]::float8[]) recall
        WHERE (SELECT count(*) FROM queries) >= {FEWEST_QUERIES}
    ), widened AS MATERIALIZED (
        -- The ratios of a few neighbours do not carry over to a new query. They are too low in tight
        -- clusters, and far too high for near copies. So stay near those of a larger k.
        SELECT r.recall, greatest(least(r.probe_ratio, {RATIO_GROWTH} * w.probe_ratio), w.probe_ratio, 0.5 * r.recall ^ 8)
                   AS probe_ratio,
               greatest(least(r.group_ratio, {RATIO_GROWTH} * w.group_ratio), w.group_ratio, 0.5 * r.recall ^ 8)
                   AS group_ratio,
               least(1, greatest(coalesce(r.sketch_ratio, 1), w.sketch_ratio)) AS sketch_ratio
        FROM ratios r
        LEFT JOIN jsonb_to_recordset(wider)
            AS w (recall float8, probe_ratio float8, group_ratio float8, sketch_ratio float8)
            USING (recall)
        WHERE r.probe_ratio IS NOT NULL
    ), first_passes AS (
        SELECT k, recall, probe_ratio, group_ratio, sketch_ratio,
            greatest(1, least(array_length(probe_costs, 2) - 1, greatest(2, ceil(
                percentile_cont({USUAL_QUERIES}) WITHIN GROUP (ORDER BY width_bucket(probe_ratio, probe_ratios))
            ), slosh._rank_beyond( -- it also finds enough of the neighbours that the ratio would miss
                ARRAY(SELECT width_bucket(own, q.probe_ratios) * (own > probe_ratio)::integer
                      FROM queries q, unnest(q.cost_ratios) own ORDER BY 1),
                (1 - {GROUP_MISSES}) * {BUCKET_MISSES} * (1 - recall)))))::integer AS probes,
            greatest(ceil(
                percentile_cont({USUAL_QUERIES}) WITHIN GROUP (ORDER BY width_bucket(group_ratio, group_ratios))
            ), slosh._rank_beyond(
                ARRAY(SELECT width_bucket(own, q.group_ratios) * (own > group_ratio)::integer
                      FROM queries q, unnest(q.own_group_ratios) own ORDER BY 1),
                {GROUP_MISSES} * {BUCKET_MISSES} * (1 - recall)))::integer AS groups,
            2 + greatest(k, ceil(
                percentile_cont(0.9) WITHIN GROUP (ORDER BY width_bucket(sketch_ratio, rivals))
            ), CASE
                -- The short list goes beyond the neighbours that were measured.
                WHEN percentile_cont(0.9) WITHIN GROUP (
                    ORDER BY width_bucket(sketch_ratio, rivals)) >= {NEIGHBORS}
                THEN stride * percentile_cont(0.7) WITHIN GROUP (
                    ORDER BY width_bucket(sketch_ratio * radius, sampled))
            END)::integer AS shortlist,
            percentile_cont(0.5) WITHIN GROUP (ORDER BY radius) AS median_radius
        FROM widened, queries GROUP BY recall, probe_ratio, group_ratio, sketch_ratio
    )
    -- The first pass often finds more than it must, so a near miss needs no second one.
    SELECT jsonb_agg(to_jsonb(p) || jsonb_build_object('second_pass_ratio', probe_ratio * (
        SELECT coalesce(min(share), 1) FROM unnest('{0.6,0.7,0.8,0.9}'::float8[]) share
        WHERE 0.6 * {BUCKET_MISSES} * (1 - recall) >= (
            SELECT 1 - avg(width_bucket(
                CASE WHEN next > share * probe_ratio THEN next * (1 - 1e-9) ELSE probe_ratio END,
                cost_ratios)) / p.k
            FROM queries, LATERAL (SELECT probe_ratios[probes + 1]) AS t (next))
    )) ORDER BY recall), (
        SELECT stride * percentile_cont(0.5) WITHIN GROUP (ORDER BY width_bucket(radius, sampled))
        FROM queries)
    INTO measured, not_pruned FROM first_passes p;

    IF measured IS NULL THEN
        RETURN jsonb_build_array(exact);
    END IF;
    RETURN measured || (exact || jsonb_build_object(
        'probes', measured -> (jsonb_array_length(measured) / 2) -> 'probes',
        'groups', measured -> (jsonb_array_length(measured) / 2) -> 'groups',
        -- Where sketches rule out too little, a list so long makes an exact search scan at once.
        'shortlist', greatest(
            (measured -> -1 -> 'shortlist')::integer, (exact -> 'shortlist')::integer,
            CASE WHEN not_pruned > count / 4 THEN not_pruned::integer END)));
END $$;

-- The calibration of an index whose bucket rows are written.
CREATE OR REPLACE FUNCTION slosh._calibrate(
    collection slosh.collections, index_id integer, count bigint, tree record
) RETURNS jsonb LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    center vector := tree.center;
    axes vector[] := tree.axes;
    starts integer[] := tree.starts;
    -- An array that is built in place is quick to subscript, unlike one from a record.
    groups vector[] := array_append(tree.groups, NULL);
    centroids vector[] := array_append(tree.centroids, NULL);
    sample vector[] := slosh._sampled_vectors(
        collection, count, least(greatest(700, count / 30), {SAMPLE_NUMBERS} / vector_dims(center)), -1);
    -- A query is its own neighbour, so it needs one more. The sample holds about `expected` of them,
    -- and hardly ever `enough`.
    expected float8 := ({NEIGHBORS} + 1.0) * cardinality(sample) / count;
    enough integer := ceil(expected + 3 * sqrt(expected)) + 2;
    queries vector[];
    radii float8[];
    sketches vector[];
    -- From the sample's end, as the queries come from its start.
    others vector[] := ARRAY(
        SELECT slosh._times(axes, unnest(sample[cardinality(sample) - 511:]) - center));
    neighbors record;
    measured jsonb := '[]';
    calibration jsonb := '[]';
    k integer;
BEGIN
    SELECT array_agg(query), array_agg(radius), array_agg(slosh._times(axes, query - center))
    INTO queries, radii, sketches
    FROM unnest(sample[:{QUERIES}]) query,
         LATERAL (SELECT unnest(sample) <-> query ORDER BY 1 OFFSET enough - 1 LIMIT 1)
             AS t (radius)
    WHERE radius > {ROUNDING} * vector_norm(query);
    IF coalesce(cardinality(queries), 0) < {FEWEST_QUERIES} THEN
        RETURN slosh._unmeasured();
    END IF;

    SELECT array_agg(n.distances[2:{NEIGHBORS} + 1]) AS distances, array_agg(n.sketched[2:{NEIGHBORS} + 1]) AS sketched,
           array_agg(ARRAY(SELECT unnest(n.squares[2:{NEIGHBORS} + 1]) - p.squares[1])) AS costs,
           array_agg(ARRAY(SELECT unnest(n.group_squares[2:{NEIGHBORS} + 1]) - g.squares[1])) AS own_group_costs,
           array_agg(ARRAY(SELECT unnest(p.squares) - p.squares[1])) AS probe_costs,
           array_agg(ARRAY(SELECT unnest(g.squares) - g.squares[1])) AS group_costs,
           array_agg(vector_norm(queries[n.query])) AS norms,
           array_agg(ARRAY(SELECT unnest(others) <-> sketches[n.query] ORDER BY 1)) AS others
    INTO neighbors
    FROM (
        SELECT query, array_agg(distance ORDER BY distance), array_agg(sketched ORDER BY distance),
               array_agg(square ORDER BY distance), array_agg(group_square ORDER BY distance)
        FROM (
            SELECT query, distance, sketch <-> sketches[query],
                   vector_l2_squared_distance(
                       centroids[starts[code / {GROUP_CODES} + 1] + code % {GROUP_CODES} + 1], sketches[query]),
                   vector_l2_squared_distance(groups[code / {GROUP_CODES} + 1], sketches[query])
            FROM slosh._sets_within(collection, index_id, queries, sketches, radii) OFFSET 0
        ) AS pairs (query, distance, sketched, square, group_square)
        GROUP BY query HAVING count(*) > {NEIGHBORS}
    ) AS n (query, distances, sketched, squares, group_squares),
    LATERAL (
        SELECT ARRAY(SELECT vector_l2_squared_distance(unnest(tree.groups), sketches[n.query]) ORDER BY 1)
        OFFSET 0
    ) AS g (squares),
    LATERAL (
        SELECT ARRAY(
            SELECT vector_l2_squared_distance(unnest(tree.centroids), sketches[n.query])
            ORDER BY 1 LIMIT 1024)
        OFFSET 0
    ) AS p (squares);

    FOREACH k IN ARRAY '{100,10,1}'::integer[] LOOP
        measured := slosh._measured_params(
            k, neighbors.distances, neighbors.sketched, neighbors.costs, neighbors.own_group_costs,
            neighbors.probe_costs, neighbors.group_costs, neighbors.norms, neighbors.others, count, measured);
        calibration := measured || calibration;
    END LOOP;
    -- With fewer digits the index's row needs no compression, which each search would have to undo.
    RETURN regexp_replace(calibration::text, '(\.0*\d{4})\d+', '\1', 'g');
END $$;
