from django.contrib.auth.models import Permission, User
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

    def test_the_form_checks_the_constraint(self):
        added = self.client.post("/sketches", {"author": "Anonymous", "points": SQUARE})
        self.assertEqual(added.json(), {"__all__": ["Sign your sketch."]})


class AdminTests(TestCase):
    fixtures = ("sketches",)
    page = "/admin/sketches/sketch/4/change/"

    def log_in(self, permission):
        user = User.objects.create_user("ann", is_staff=True)
        user.user_permissions.add(Permission.objects.get(codename=permission))
        self.client.force_login(user)

    def test_a_changed_sketch_is_found(self):
        self.log_in("change_sketch")
        self.client.post(self.page, {"author": "south", "points": SQUARE})
        found = self.client.post("/search", {"points": SQUARE, "author": "south"})
        self.assertEqual(ids(found), [4, 3])

    def test_the_admin_checks_the_constraint(self):
        self.log_in("change_sketch")
        changed = self.client.post(self.page, {"author": "anonymous", "points": SQUARE})
        self.assertContains(changed, "Sign your sketch.")

    def test_a_viewer_sees_the_points_and_similar_sketches(self):
        self.log_in("view_sketch")
        self.assertContains(self.client.get("/admin/sketches/sketch/"), "[12.  0.]")
        page = self.client.get(self.page)
        self.assertContains(page, "[12.  0.]")
        self.assertContains(page, "3 by south, 2 by north, 1 by north")
