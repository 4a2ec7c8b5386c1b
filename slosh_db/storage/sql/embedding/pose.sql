-- Turns a set onto its principal axes. Pose._posed and Pose._blend in slosh_db/embedding/shape/pose.py
-- list the steps. A 2-D set has a third coordinate of zero, which no turn touches.

-- The eigenvalues of a symmetric 3 x 3 matrix with a trace of at most 1, largest first, and the
-- eigenvectors as rows. Only the first `dim` axes are turned. This is Jacobi's method.
CREATE OR REPLACE FUNCTION slosh._eigen(
    matrix float8[], dim integer, OUT variances float8[], OUT axes float8[]
) LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    -- Beside the matrix stands the identity, whose rows turn with the matrix's.
    m float8[] := ARRAY(
        SELECT slosh._flat(matrix[i:i])
            || ARRAY[(i = 1)::integer, (i = 2)::integer, (i = 3)::integer]::float8[]
        FROM generate_series(1, 3) i);
    angle float8;
    first float8;
BEGIN
    FOR sweep IN 1..8 LOOP
        FOR p IN 1..dim LOOP
            FOR q IN p + 1..dim LOOP
                CONTINUE WHEN abs(m[p][q]) < 1e-18;
                angle := CASE WHEN m[p][p] = m[q][q] THEN pi() / 4
                    ELSE atan(2 * m[p][q] / (m[p][p] - m[q][q])) / 2 END;
                FOR j IN 1..6 LOOP
                    first := m[p][j];
                    m[p][j] := slosh._scaled(cos(angle) * first + sin(angle) * m[q][j], 1, 1e-40);
                    m[q][j] := slosh._scaled(cos(angle) * m[q][j] - sin(angle) * first, 1, 1e-40);
                END LOOP;
                FOR i IN 1..3 LOOP
                    first := m[i][p];
                    m[i][p] := cos(angle) * first + sin(angle) * m[i][q];
                    m[i][q] := cos(angle) * m[i][q] - sin(angle) * first;
                END LOOP;
            END LOOP;
        END LOOP;
    END LOOP;
    SELECT array_agg(m[i][i]), array_agg(ARRAY[m[i][4], m[i][5], m[i][6]]) INTO variances, axes
    FROM (SELECT i FROM generate_series(1, dim) i ORDER BY m[i][i] DESC) t;
END $$;

-- Every way to pick a direction for each group of axes, as rows of a weight and then the
-- directions.
-- `sizes` says how many axes each group has.
CREATE OR REPLACE FUNCTION slosh._spins(
    sizes integer[], leans float8[], ring float8[], sphere float8[]
) RETURNS float8[] LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    spins float8[] := '{{1}}';
    size integer;
    rays float8[];
BEGIN
    FOREACH size IN ARRAY sizes LOOP
        rays := CASE size WHEN 1 THEN '{{1},{-1}}' WHEN 2 THEN ring ELSE sphere END;
        spins := ARRAY(
            SELECT spins[i][1] / array_length(rays, 1)
                    * CASE size
                        WHEN 1 THEN 1 + rays[j][1] * leans[array_length(spins, 2)] ELSE 1 END
                || ARRAY(SELECT unnest(spins[i:i][2:]) UNION ALL SELECT unnest(rays[j:j]))
            FROM generate_subscripts(spins, 1) i, generate_subscripts(rays, 1) j);
    END LOOP;
    RETURN spins;
END $$;

-- Weighted copies of a set that symmetry leaves a choice of poses, whose union stands for it.
CREATE OR REPLACE FUNCTION slosh._blend(
    turned float8[], shares float8[], leans float8[], ties float8[], ring float8[], sphere float8[],
    OUT points float8[], OUT mass float8[]
) LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    dim integer := array_length(turned, 2);
    grouping record;
    profiles float8[];
    weights float8[];
    spins float8[];
BEGIN
    FOR grouping IN
        SELECT * FROM (VALUES
            (2, '{1,1}'::integer[], 1 - ties[1]), (2, '{2}', ties[1]),
            (3, '{1,1,1}', (1 - ties[1]) * (1 - ties[2])), (3, '{1,2}', (1 - ties[1]) * ties[2]),
            (3, '{2,1}', ties[1] * (1 - ties[2])), (3, '{3}', ties[1] * ties[2])
        ) AS t (axes, sizes, share)
        WHERE axes = dim AND share > 0
    LOOP
        IF cardinality(grouping.sizes) = dim THEN
            profiles := turned;
            weights := shares;
        ELSE
            -- u belongs to the first group of axes, and v to the second if there is one.
            SELECT array_agg((ARRAY[u, CASE WHEN first > 1 THEN u ELSE v END,
                                    CASE WHEN first > 2 THEN u ELSE v END])[:dim]),
                   array_agg(w)
            INTO profiles, weights
            FROM (
                SELECT (floor(u) + du) / 16, (floor(v) + dv) / 16,
                       sum(w * abs(1 - du - (u - floor(u))) * abs(1 - dv - (v - floor(v))))
                FROM (
                    SELECT 16 * CASE grouping.sizes[1] WHEN 1 THEN x WHEN 2 THEN sqrt(x * x + y * y)
                               ELSE sqrt(x * x + y * y + z * z) END,
                           16 * CASE grouping.sizes[1]
                               WHEN 1 THEN sqrt(y * y + z * z) WHEN 2 THEN z ELSE 0 END,
                           shares[i]
                    FROM generate_subscripts(shares, 1) i,
                         LATERAL (SELECT turned[i][1], turned[i][2], coalesce(turned[i][3], 0))
                             AS t (x, y, z)
                    OFFSET 0
                ) AS t (u, v, w), (VALUES (0, 0), (0, 1), (1, 0), (1, 1)) AS corners (du, dv)
                GROUP BY 1, 2
            ) AS nodes (u, v, w), (SELECT grouping.sizes[1]) AS t (first)
            WHERE w > 0;
        END IF;

        spins := slosh._spins(grouping.sizes, leans, ring, sphere);
        SELECT points || array_agg((ARRAY[
                   profiles[i][1] * spins[s][2], profiles[i][2] * spins[s][3],
                   coalesce(profiles[i][3] * spins[s][4], 0)])[:dim]),
               mass || array_agg(weights[i] * spins[s][1] * grouping.share)
        INTO points, mass
        FROM (SELECT s FROM generate_subscripts(spins, 1) s WHERE spins[s][1] > 0) t,
             generate_subscripts(weights, 1) i;
    END LOOP;
    SELECT * INTO points, mass FROM slosh._support(points, mass);
END $$;

CREATE OR REPLACE FUNCTION slosh._posed(
    INOUT points float8[], INOUT mass float8[], keep_size boolean, ring float8[], sphere float8[]
) LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    dim integer := array_length(points, 2);
    standard record := slosh._standardized(points, mass);
    variances float8[];
    axes float8[];
    cubes float8[];
    leans float8[];
    ties float8[];
BEGIN
    SELECT e.* INTO variances, axes
    FROM (
        SELECT sum(w * x * x), sum(w * x * y), sum(w * x * z), sum(w * y * y), sum(w * y * z),
               sum(w * z * z)
        FROM (
            SELECT unnest(standard.xs), unnest(standard.ys), unnest(standard.zs),
                   unnest(standard.shares)
        ) AS t (x, y, z, w)
    ) AS sums (xx, xy, xz, yy, yz, zz),
    slosh._eigen(ARRAY[[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]], dim) e;

    SELECT array_agg(CASE dim WHEN 2 THEN ARRAY[a, b] ELSE ARRAY[a, b, c] END),
           ARRAY[sum(w * a * a * a), sum(w * b * b * b), sum(w * c * c * c)]
    INTO points, cubes
    FROM (
        SELECT slosh._scaled(a, 1, 1e-40), slosh._scaled(b, 1, 1e-40), slosh._scaled(c, 1, 1e-40), w
        FROM (
            SELECT axes[1][1] * x + axes[1][2] * y + axes[1][3] * z,
                   axes[2][1] * x + axes[2][2] * y + axes[2][3] * z,
                   axes[3][1] * x + axes[3][2] * y + axes[3][3] * z, w
            FROM (
                SELECT unnest(standard.xs), unnest(standard.ys), unnest(standard.zs),
                       unnest(standard.shares)
            ) AS t (x, y, z, w) OFFSET 0
        ) AS t (a, b, c, w) OFFSET 0
    ) AS t (a, b, c, w);

    SELECT array_agg(greatest(-1, least(1, cubes[a] / (variances[a] + 0.001) ^ 1.5 / 0.002))),
           array_agg(greatest(0, least(1, 2 - (variances[a] - variances[a + 1])
               / (variances[a] + variances[a + 1] + 1e-6) / 0.001))) FILTER (WHERE a < dim)
    INTO leans, ties FROM generate_series(1, dim) a;

    IF leans <@ '{1,-1}' AND 0 = ALL (ties) THEN
        points := slosh._reshaped(ARRAY(
            SELECT unnest(points) * leans[generate_series(0, cardinality(points) - 1) % dim + 1]
        ), dim);
    ELSE
        SELECT * INTO points, mass
        FROM slosh._blend(points, standard.shares, leans, ties, ring, sphere);
    END IF;
    IF keep_size THEN
        points := slosh._moved_points(points, NULL, 1 / standard.radius);
    END IF;
END $$;
