return { text = "required" }
