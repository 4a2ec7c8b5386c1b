from django.urls import path
from sketches import views

urlpatterns = [
    path("sketches", views.add),
    path("search", views.search),
    path("sketches/<int:pk>/similar", views.similar),
]
