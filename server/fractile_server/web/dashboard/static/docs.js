// Starts Swagger UI. Its default validator is a site on the internet, so there is none.
SwaggerUIBundle({ url: "openapi.json", dom_id: "#swagger-ui", deepLinking: true, validatorUrl: null });
