from django.test import TestCase, TransactionTestCase

SQUARE = "[[10, 10], [11, 10], [11, 11], [10, 11]]"


def ids(response):
    return [match["id"] for match in response.json()["matches"]]


class SearchTests(TestCase):
    fixtures = ("sketches",)

    def test_the_nearest_come_first(self):
        self.assertEqual(ids(self.client.post("/search", {"points": SQUARE})), [1, 2, 3])

    def test_a_filter_comes_before_the_top_k(self):
        found = self.client.post("/search", {"points": SQUARE, "author": "south"})
        self.assertEqual(ids(found), [3, 4])

    def test_a_sketch_is_not_its_own_neighbour(self):
        self.assertEqual(ids(self.client.get("/sketches/1/similar")), [2, 3, 4])


class AddTests(TransactionTestCase):
    def test_a_new_sketch_is_found(self):
        added = self.client.post("/sketches", {"author": "east", "points": SQUARE})
        found = self.client.post("/search", {"points": SQUARE})
        self.assertEqual(ids(found), [added.json()["id"]])

    def test_points_of_another_dimension_are_refused(self):
        added = self.client.post("/sketches", {"author": "east", "points": "[[1, 2, 3]]"})
        self.assertEqual(added.json(), {"points": ["the set has points of dimension 3, not 2"]})
