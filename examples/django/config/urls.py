from django.contrib import admin
from django.urls import path
from sketches import views

urlpatterns = [
    path("admin/", admin.site.urls),
    path("sketches", views.add),
    path("search", views.search),
    path("sketches/<int:pk>/similar", views.similar),
]
